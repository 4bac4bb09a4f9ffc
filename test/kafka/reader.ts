import { pino } from "pino";
import { parseLetter } from "../../src/records/letter.js";
import { openKafka } from "../../src/transports/kafka/transport.js";
import { until } from "../support/wait.js";

// The transport with no worker above it, so that a test decides each settlement.

export const DONE = { kind: "done" };
export const HOUR = 3_600_000;

export const range = (count: number) => Array.from({ length: count }, (_, n) => n);
export const ascending = (numbers) => [...numbers].sort((a, b) => a - b);

/** Records whose bodies count from `first`. */
export const numbered = (count: number, keyOf = () => null, first = 0) =>
  range(count).map((at) => ({ body: String(first + at), key: keyOf(first + at), headers: [] }));

export const retry = (delay: number, progress = { attempts: 1, completed: [], failures: [] }) => ({
  kind: "retry",
  delay,
  progress,
});

export const letter = (id: string, more = {}) => ({
  ...parseLetter(null, { id, queue: "q" }),
  cause: "test",
  ...more,
});

export function open({ url }, cleanUp, { lease = 10_000, kafka = undefined } = {}) {
  const warnings = [];
  const log = pino({ level: "warn" }, { write: (line) => warnings.push(JSON.parse(line).msg) });
  const transport = openKafka(url, { log, lease, kafka });
  cleanUp(() => transport.close());
  return Object.assign(transport, { warnings });
}

/** Consumes the place's queue. `decide(n, delivery)` gives the settlement, or nothing to keep it running. */
export function reading(place, cleanUp, decide = () => DONE, { concurrency = 32, ...options } = {}) {
  const transport = open(place, cleanUp, options);
  const stopping = new AbortController();
  let parked = 0;
  let onRoom;
  const reader = {
    /** Marks one more delivery as parked, so that it no longer counts against the share. */
    park() {
      parked++;
      onRoom();
    },
    transport,
    deliveries: [],
    /** The number in each delivered body. */
    seen: [],
    settled: [],
    lost: [],
    troubles: new Map(),
    failure: undefined,
    hasSettled: (count) => until(`${count} are settled`, () => reader.settled.length >= count),
    isDrained: () => until("it is drained", async () => (await reader.started).drained().catch(() => false)),
    async stop() {
      stopping.abort();
      await (await reader.started).close(20_000);
    },
  };
  reader.started = transport.consume(place.queue, {
    concurrency,
    share: concurrency,
    get parked() {
      return parked;
    },
    onRoom: (listener) => (onRoom = listener),
    stopping: stopping.signal,
    async deliver(delivery) {
      const n = parseInt(delivery.record.body);
      reader.deliveries.push(delivery);
      reader.seen.push(n);
      const settlement = await decide(n, delivery);
      if (settlement) delivery.settle(settlement);
    },
    settled: (delivery) => reader.settled.push(delivery),
    lost: (delivery) => reader.lost.push(delivery),
    trouble: (activity, error) =>
      error ? reader.troubles.set(activity, error) : reader.troubles.delete(activity),
    fail: (error) => (reader.failure = error),
  });
  // Tests that expect it to start await it, and the rest end with it still starting.
  reader.started.catch(() => {});
  return reader;
}

export async function read(...args) {
  const reader = reading(...args);
  await reader.started;
  return reader;
}
