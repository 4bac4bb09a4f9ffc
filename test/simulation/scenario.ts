import fc from "fast-check";

export const LEASE = 4000;
export const TIMEOUT = 1000;
/** The throttle "rate". The throttle "local" has a `localConcurrency` of 1. */
export const RATE = { max: 2, per: 700 };

/** The steps that an application may have, in the order that they run. "first" takes only some messages. */
export const STEPS = ["first", "last", "listen", "also", "rules/1"];

const often = (usual, ...others) =>
  fc.oneof(
    { weight: 2, arbitrary: fc.constant(usual) },
    { weight: 1, arbitrary: fc.constantFrom(...others) },
  );

/** What one call of `handle` does. Once a message's list for a step is used up, its calls succeed. */
const action = fc.constantFrom(
  "succeed",
  "throw",
  "throw",
  "throw later",
  "reject",
  "retry later",
  "defer",
  "pause",
  "hang",
  "return late",
  "take long",
  "block",
  "change the payload",
);

const step = fc.record({
  attempts: fc.integer({ min: 1, max: 3 }),
  canHandle: often("none", "sync", "async"),
  sends: often(false, true),
  throttle: often("none", "rate", "local"),
  hasThrottleKey: often(false, true),
  batch: often(0, 2, 5),
  transaction: often(false, true),
});

const forEachStep = (arbitrary) => fc.record(Object.fromEntries(STEPS.map((name) => [name, arbitrary])));

const message = fc.record({
  sentAt: often(0, 30, 500, 2000),
  key: fc.constantFrom(null, null, "a", "b"),
  queue: often("main", "other"),
  /** Whether "first" takes it and the rule matches it. */
  isSpecial: fc.boolean(),
  /** The step whose `canHandle` throws when it is first asked. */
  failsAsking: often(null, ...STEPS),
  actions: forEachStep(fc.oneof(fc.constant([]), fc.array(action, { maxLength: 3 }))),
});

const event = fc.record({
  at: fc.oneof(fc.integer({ min: 0, max: 120 }), fc.integer({ min: 0, max: 4000 })),
  kind: fc.constantFrom("stop", "stop", "lose lease", "reload", "refuse sends", "refuse state"),
  /** A stop's grace, or how long an outage lasts. */
  ms: fc.constantFrom(0, 50, 600, 5000),
  pick: fc.nat(7),
});

/** An application, its messages, and what happens to its workers. */
export const scenario = fc.record({
  seed: fc.nat(),
  workers: often(1, 2),
  concurrency: fc.constantFrom(1, 2, 4, 16),
  /** Milliseconds that each call to the broker takes. */
  latency: fc.constantFrom(1, 1, 20),
  breaker: often(undefined, { failures: 1, pause: 1500 }, { failures: 2, pause: 400 }),
  /** The messages come at once with no key, and each step that succeeds blocks for a tenth of the lease. */
  isHeavy: fc.nat(9).map((roll) => roll === 9),
  middleware: often("none", "plain", "slow", "forgets to await"),
  /** It refuses a message whose handler has completed, as "the order is not paid yet" does. */
  validator: often("none", "sync", "async"),
  has: fc.record({
    first: fc.boolean(),
    listen: fc.boolean(),
    also: often(false, true),
    rules: fc.boolean(),
  }),
  steps: forEachStep(step),
  messages: fc.array(message, { minLength: 1, maxLength: 14, size: "max" }),
  /** When to send a message that needs nothing but a slot. */
  probes: fc.subarray([150, 600, 1300, 2200], { minLength: 1, maxLength: 2 }),
  events: fc.array(event, { maxLength: 4, size: "max" }),
});
