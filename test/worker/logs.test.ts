import { handler, message } from "postroom";
import { describe, expect, it } from "vitest";
import { z } from "zod";
import { collect } from "../support/wait.js";
import { Job, jobs, onJob, rig } from "./rig.js";

const CARD = "4111111111111111";

const throwing = (error) =>
  onJob((m) => {
    throw error(m);
  });

describe("the worker's own lines", () => {
  it("name the message, its type, the step and the attempt, and lead to the letter", async () => {
    const { open, lines } = rig();
    const room = open([throwing(() => new RangeError("The shelf is empty."))]);
    const messageId = await room.send(Job, { n: 0 });
    await room.drain();
    const [{ id: letterId, cause }] = await collect(room.deadLetters().list());
    const error = {
      name: "RangeError",
      message: "The shelf is empty.",
      stack: expect.stringContaining("logs.test.ts"),
    };
    const common = { queue: "default", messageId, type: "JOB", step: "run", cause, error };
    expect(lines.filter((line) => line.messageId)).toMatchObject([
      { ...common, level: 40, attempt: 1, retryInMs: expect.any(Number) },
      { ...common, level: 40, attempt: 2 },
      { ...common, level: 50, attempt: 3, reason: "failed", letterId },
    ]);
  });

  it("say nothing of a message that goes well", async () => {
    const { open, lines } = rig();
    const room = open([onJob(() => {})]);
    await room.sendMany(Job, jobs(50));
    await room.drain();
    expect(lines.map(({ msg }) => msg)).toEqual(["The worker has started", "The worker has stopped"]);
  });

  it.each([
    ["its message", (m) => new Error(`No account for ${m.card}`)],
    ["the whole payload", (m) => new Error(`Refused: ${JSON.stringify(m, null, 2)}`)],
    ["its cause", (m) => new Error("Refused", { cause: new Error(m.card) })],
    ["its name", (m) => Object.assign(new Error("Refused"), { name: `Card${m.card}` })],
    ["a property", (m) => Object.assign(new Error("Refused"), { request: m })],
    ["a line that looks like a frame", (m) => new Error(`Refused\n    at ${m.card}:1:1`)],
    ["what is thrown in place of an error", (m) => m],
    ["a URL's password", () => new Error(`Cannot reach postgres://app:${CARD}x@db/shop`)],
  ])("hold no secret that an error has in %s", async (_, error) => {
    const { open, lines, logged } = rig();
    const onDead = ({ body }) => Promise.reject(new Error(`Cannot post ${body}`));
    const room = open([throwing(error)], { onDead });
    await room.send(Job, { n: 0, card: CARD });
    await room.drain();
    expect(logged(/step failed|dead letter|onDead threw/)).toHaveLength(4);
    expect(JSON.stringify(lines)).not.toContain(CARD);
  });

  it("stay short, whatever the length of a type name or an id", async () => {
    const { open, logged } = rig();
    const room = open([onJob(() => {})]);
    const long = "x".repeat(100_000);
    await room.sendRaw([
      { type: long, body: "{}" },
      { type: "JOB", id: long, body: "{}" },
    ]);
    await room.drain();
    expect(logged(/dead letter/).map((line) => JSON.stringify(line).length < 5000)).toEqual([true, true]);
  });

  it("are few in a flood of one failure, count the rest, and still show another", async () => {
    const { open, lines, logged } = rig();
    const error = ({ n }) => new Error(n === 499 ? "The disk is full." : `Order ${n} cannot be saved.`);
    const room = open([throwing(error)], { retry: { attempts: 1 } });
    await room.sendMany(Job, jobs(500));
    await room.drain();
    expect(lines.length).toBeLessThan(40);
    expect(lines.filter((line) => line.error?.message === "The disk is full.")).toHaveLength(1);
    const leftOut = logged(/were suppressed/).reduce((sum, { count }) => sum + count, 0);
    expect(logged(/dead letter/).length + leftOut).toBe(500);
  });

  it("are bounded when every failure is different", async () => {
    const { open, lines } = rig();
    const room = open([onJob(() => {})]);
    await room.sendRaw(jobs(1000).map(({ n }) => ({ type: `T${n}`, body: "{}" })));
    expect(await room.drain()).toMatchObject({ dead: 1000 });
    expect(lines.length).toBeLessThan(200);
  });
});

describe("ctx.log", () => {
  const Payment = message("PAYMENT", z.object({ card: z.string(), pin: z.number(), shop: z.string() }), {
    redact: ["card", "pin"],
  });

  async function linesOf(write) {
    const { open, lines } = rig();
    const room = open([handler(Payment, { name: "charge", handle: (m, ctx) => write(ctx.log, m) })]);
    await room.send(Payment, { card: CARD, pin: 739_182, shop: "corner" }, { id: "p-1" });
    expect(await room.drain()).toMatchObject({ handled: 1, retried: 0 });
    return lines.filter(({ messageId }) => messageId);
  }

  it("has the message's fields, and leaves all but the redacted values readable", async () => {
    expect(await linesOf((log, m) => log.info({ m }, "Charging"))).toMatchObject([
      {
        queue: "default",
        messageId: "p-1",
        type: "PAYMENT",
        step: "charge",
        attempt: 1,
        m: { card: "[redacted]", pin: "[redacted]", shop: "corner" },
      },
    ]);
  });

  it.each([
    ["under another name", (log, m) => log.warn({ used: [{ number: m.card, code: m.pin }] })],
    ["as a field's name", (log, m) => log.info({ balances: { [m.card]: 5 } })],
    ["in the text", (log, m) => log.info(`Charging ${m.card} with ${m.pin}`)],
    ["in a format's arguments", (log, m) => log.info("Charging %s with %d", m.card, m.pin)],
    ["in an error", (log, m) => log.error(new Error("Refused", { cause: new Error(m.card) }))],
    [
      "in one of several errors",
      (log, m) => log.error({ err: new AggregateError([new Error(m.card)], "Refused") }),
    ],
    ["in a child's bindings", (log, m) => log.child({ card: m.card }).child({ pin: m.pin }).info(m.card)],
    ["in a child with its own level", (log, m) => log.child({}, { level: "debug" }).debug(m.card)],
    ["after a change of level", (log, m) => ((log.level = "debug"), log.debug(m.card))],
    [
      "in an object that holds itself",
      (log, m) => {
        const loop = { ...m };
        log.info(Object.assign(loop, { loop }));
      },
    ],
  ])("masks a redacted value %s", async (_, write) => {
    const lines = await linesOf(write);
    expect(lines).toHaveLength(1);
    expect(JSON.stringify({ ...lines[0], time: 0 })).not.toMatch(new RegExp(`${CARD}|739182`));
  });

  it("keeps an error's class", async () => {
    expect(await linesOf((log) => log.error(new RangeError("Too much.")))).toMatchObject([
      { err: { type: "RangeError", message: "Too much." } },
    ]);
  });
});
