import { type } from "arktype";
import {
  action,
  anyMessage,
  computed,
  convert,
  handler,
  type Input,
  listener,
  message,
  middleware,
  type Payload,
  provide,
  rules,
  service,
  spec,
  throttle,
  token,
  validator,
  where,
} from "postroom";
import { createHarness } from "postroom/testing";
import * as v from "valibot";
import { z } from "zod";

type Same<A, B> = (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false;
/** `typeOf(value).is<T>(true)` compiles only for exactly that type, so `any` does not pass. */
declare function typeOf<A>(value?: A): { is<B>(same: Same<A, B>): true };

const name = "step";
const Order = message(
  "Order",
  z.object({
    id: z.string(),
    at: z.iso.date().transform((s) => new Date(s)),
    tags: z.array(z.string()).default([]),
    note: z.string().optional(),
  }),
  {
    key: (m) => (typeOf(m.at).is<Date>(true), m.id),
    repair: (raw) => ({ ...raw, note: raw.note ?? undefined }),
  },
);
const Refund = message("Refund", v.object({ id: v.string(), cents: v.number() }));
const Ping = message("Ping", type({ n: "number" }));
const Payment = message(
  "Payment",
  z.discriminatedUnion("by", [
    z.object({ by: z.literal("card"), last4: z.string() }),
    z.object({ by: z.literal("bank"), iban: z.string() }),
  ]),
);

// Payloads

typeOf<Payload<typeof Order>["tags"]>().is<readonly string[]>(true);
typeOf<Input<typeof Order>["at"]>().is<string>(true);
typeOf<Payload<typeof Refund>["cents"]>().is<number>(true);
typeOf<Payload<typeof Ping>["n"]>().is<number>(true);
listener(anyMessage, { name, handle: (m) => typeOf(m).is<unknown>(true) });
listener([Order, Refund], { name, handle: (m) => typeOf(m.id).is<string>(true) });
// @ts-expect-error only one of the two types has it
listener([Order, Refund], { name, handle: (m) => m.cents });
// @ts-expect-error no such field
handler(Order, { name, handle: (m) => m.total });
// @ts-expect-error read-only
handler(Order, { name, handle: (m) => (m.id = "") });
// @ts-expect-error read-only at every depth
handler(Order, { name, handle: (m) => m.tags.push("") });
// @ts-expect-error an annotation cannot claim more than the schema gives
handler(Refund, { name, handle: (m: { id: string; extra: number }) => m.extra });
// @ts-expect-error nor can one on key
message("X", z.object({ id: z.string() }), { key: (m: { id: string; extra: string }) => m.extra });
// @ts-expect-error a step needs a name
handler(Order, { handle() {} });
// @ts-expect-error a name is no type
handler("Order", { name, handle() {} });
// @ts-expect-error listeners are not ranked
listener(Order, { name, priority: 1, handle() {} });

// Parents

const Entity = message("Entity", z.object({ id: z.string() }));
message("Fits", z.object({ id: z.string(), more: z.number() }), {
  extends: [Entity, anyMessage],
  key: (m) => m.more,
});
// @ts-expect-error its id is a number
message("Misfit", z.object({ id: z.number() }), { extends: [Entity] });
// @ts-expect-error it fits only the first
message("Half", z.object({ id: z.string() }), { extends: [Entity, Ping] });

// Guards and specs

type Card = Extract<Payload<typeof Payment>, { by: "card" }>;
const isCard = spec("is by card", (m: Payload<typeof Payment>): m is Card => m.by === "card");
const hasId = spec("has an id", (m: { id: string }) => m.id !== "");
const isLarge = spec("is large", async (m: { cents: number }) => m.cents > 100);

handler(Payment, {
  name,
  canHandle: (m): m is Card => m.by === "card",
  handle: (m) => typeOf(m.last4).is<string>(true),
});
handler(Payment, { name, canHandle: (m) => m.by === "bank", handle: (m) => typeOf(m.iban).is<string>(true) });
listener(Payment, {
  name,
  canHandle: isCard.and(where({})),
  handle: (m) => typeOf(m.last4).is<string>(true),
});
handler(Refund, {
  name,
  canHandle: async (m, ctx) => m.cents > ctx.attempt,
  handle: (m) => typeOf(m.cents).is<number>(true),
});
handler(Refund, {
  name,
  canHandle: hasId.and(isLarge.not()),
  handle: (m) => typeOf(m.cents).is<number>(true),
});
handler(Refund, {
  name,
  canHandle: spec("inline", (m) => m.cents > 0),
  handle: (m) => typeOf(m.id).is<string>(true),
});
validator(
  [Order, Refund],
  hasId,
  where({ id: "a" }),
  spec("inline", (m) => typeOf(m.id).is<string>(true)),
);
// @ts-expect-error nothing narrowed it
handler(Payment, { name, handle: (m) => m.last4 });
// @ts-expect-error nor does an annotation
handler(Payment, { name, handle: (m: Card) => m.last4 });
// @ts-expect-error an or proves neither side
handler(Payment, { name, canHandle: isCard.or(where({})), handle: (m) => m.last4 });
// @ts-expect-error a not proves nothing
handler(Payment, { name, canHandle: isCard.not(), handle: (m) => m.last4 });
// @ts-expect-error an Order has no cents
handler(Order, { name, canHandle: hasId.or(isLarge), handle() {} });
// @ts-expect-error the same in a validator
validator(Order, isLarge);
// @ts-expect-error canHandle must answer yes or no
handler(Order, { name, canHandle: (m) => m.id, handle() {} });

// Conversions and rules

convert(Refund, Order, async (m) => ({ id: m.id, at: "2026-01-01" }));
convert(Ping, Payment, (m) => ({ by: "card", last4: String(m.n) }));
convert(Ping, Payment, async (m) => (m.n > 0 ? { by: "card", last4: "" } : { by: "bank", iban: "" }));
convert(Ping, Order, () => ({ id: "", at: "", tags: ["a"] }));
// @ts-expect-error no such way to pay
convert(Ping, Payment, () => ({ by: "cash", last4: "" }));
// @ts-expect-error it must return the input, not the output
convert(Refund, Order, (m) => ({ id: m.id, at: new Date() }));
action(Order, { name, handle: (m, ctx, params) => typeOf(params.channel).is<unknown>(true) });
action(Order, { name, handle: (m, ctx, params: { channel: string }) => m.id + ctx.id + params.channel });
rules(async () => ({ group: "g", type: "Order", match: "first", rules: [{ id: 1, when: {}, then: name }] }));
// @ts-expect-error no such way to match
rules({ group: "g", type: "Order", match: "any", rules: [] });

// Context

const Db = service("db", async () => new Map<string, number>(), { close: (db) => db.clear() });
const Cents = computed(Refund, (m) => m.cents);
const Tenant = token<string>("tenant");
middleware(async (ctx, next) => {
  typeOf(ctx.get(Db)).is<Promise<Map<string, number>>>(true);
  typeOf(ctx.get(Cents)).is<number>(true);
  ctx.set(Tenant, "acme");
  // @ts-expect-error it holds text
  ctx.set(Tenant, 1);
  await next();
});
handler(Refund, {
  name,
  async handle(m, ctx) {
    typeOf(await ctx.send(Refund, m)).is<string>(true);
    await ctx.send(Order, { id: m.id, at: "2026-01-01" }, { delay: 5 });
    await ctx.send(Payment, { by: "card", last4: "" });
    // @ts-expect-error a field is missing
    await ctx.send(Order, { id: m.id });
    // @ts-expect-error a field is misspelt
    await ctx.send(Order, { id: m.id, at: "", ntoe: "" });
    // @ts-expect-error anyMessage cannot be sent
    await ctx.send(anyMessage, m);
  },
});

// The harness

const harness = createHarness({ handlers: [Order, [Db]] }).replace(Db, new Map([["a", 1]]));
typeOf((await harness.deliver(Ping, { n: 1 })).outcome).is<"done" | "retry" | "dead">(true);
// @ts-expect-error not a Ping
await harness.deliver(Ping, { n: "1" });
// @ts-expect-error not what the service gives
harness.replace(Db, "db");

provide(token<number>("count"), 1);
provide(
  service("slow", async () => 1),
  1,
);
// @ts-expect-error not what the token holds
provide(token<number>("count"), "1");

const Api = throttle("api", { max: 10, per: 1000 });
handler(Refund, {
  name,
  throttle: Api,
  throttleKey: (m) => (typeOf(m.cents).is<number>(true), m.id),
  handle() {},
});
// @ts-expect-error A throttle key is text or a number.
handler(Refund, { name, throttle: Api, throttleKey: (m) => m, handle() {} });

listener(Payment, {
  name,
  canHandle: (m) => m.by === "card",
  batch: {
    size: 10,
    wait: 5,
    handle: (items) => items.map(({ payload }) => typeOf(payload.last4).is<string>(true)),
  },
});
// @ts-expect-error A step has `handle` or `batch`, and not both.
listener(Refund, { name, handle() {}, batch: { size: 10, wait: 5, handle() {} } });
