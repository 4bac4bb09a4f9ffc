import { handler, message, spec, validator } from "postroom";
import { createHarness } from "postroom/testing";
import { expect, test } from "vitest";
import { z } from "zod";
import { allAttempts, deliver, failing, handles, Job, listens } from "./setup.js";

const Note = message("Note", z.object({ text: z.string() }), { key: (m) => m.text });
const sends =
  (...texts) =>
  async (m, ctx) => {
    for (const text of texts) await ctx.send(Note, { text });
  };
const keys = (delivery) => delivery.sent.map((each) => each.key);

test("what a step sends is published, in order, only if that step succeeds", async () => {
  const fail = failing(1);
  const flaky = (m, ctx) => sends("b", "c")(m, ctx).then(fail);
  const first = await deliver([handles("h", { handle: sends("a") }), listens("l", { handle: flaky })]);
  expect(keys(first)).toEqual(["a"]);
  expect(keys(await first.retry())).toEqual(["b", "c"]);
});

test("ids come from the parent's id, the step and the position, and must never change", async () => {
  const handlers = [handles("h", { handle: sends("a", "a") }), listens("l", { handle: sends("a") })];
  const ids = async (id) => (await deliver(handlers, {}, { id })).sent.map((each) => each.id);
  const [one, again, other] = [await ids("m-1"), await ids("m-1"), await ids("m-2")];
  expect(again).toEqual(one);
  expect(new Set([...one, ...other]).size).toBe(6);
  expect(one[0]).toBe("24668a7e-d039-8ba4-8240-2b3bbffae63e");
  expect(z.uuid().safeParse(one[0]).success).toBe(true);
});

test("ctx.send resolves with the id, which is the same on a retry", async () => {
  const [ids, fail] = [[], failing(1)];
  const handle = async (m, ctx) => fail(ids.push(await ctx.send(Note, { text: "a" })));
  const [, second] = await allAttempts(deliver([handles("h", { handle })]));
  expect(ids).toEqual([second.sent[0].id, second.sent[0].id]);
});

test("the queue is the option, else the type's, else the one being read", async () => {
  const Mail = message("Mail", z.null(), { queue: "mail" });
  const handle = (m, ctx) =>
    Promise.all([
      ctx.send(Mail, null, { queue: "urgent" }),
      ctx.send(Mail, null),
      ctx.send(Note, { text: "a" }),
    ]);
  const { sent } = await deliver([handles("h", { handle })], { queue: "jobs" });
  expect(sent.map((each) => each.queue)).toEqual(["urgent", "mail", "jobs"]);
});

test("options override the key and the id", async () => {
  const handle = (m, ctx) => ctx.send(Note, { text: "a" }, { key: null, id: "mine", headers: { x: "y" } });
  const { sent } = await deliver([handles("h", { handle })]);
  expect(sent).toMatchObject([{ key: null, id: "mine", headers: { x: "y" } }]);
});

test("the trace context and the first message's id are carried on, and no other header", async () => {
  const harness = createHarness({ handlers: [handles("h", { handle: (m, ctx) => ctx.send(Job, m) })] });
  const traceparent = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01";
  const [child] = (
    await harness.deliver(Job, { n: 1 }, { id: "root", headers: { traceparent, secret: "s" } })
  ).sent;
  const [grandchild] = (await harness.deliver(Job, child.payload, { id: child.id, headers: child.headers }))
    .sent;
  expect(grandchild.headers).toEqual({
    traceparent,
    "postroom-correlation-id": "root",
    "postroom-hops": "2",
  });
});

test("a loop of messages is rejected at limits.hops, even if it forwards its headers", async () => {
  const handle = (m, ctx) => ctx.send(Job, m, { headers: ctx.headers });
  const harness = createHarness({ handlers: [handles("h", { handle })], limits: { hops: 3 } });
  let [delivery, hops] = [await harness.deliver(Job, { n: 1 }), 0];
  for (; delivery.sent[0] && hops < 10; hops++) {
    delivery = await harness.deliver(Job, { n: 1 }, { headers: delivery.sent[0].headers });
  }
  expect(hops).toBe(3);
  expect(delivery).toMatchObject({
    reason: "rejected",
    errors: [{ message: expect.stringContaining("limits.hops") }],
  });
});

test("forwarding a record's headers does not give the new message the old one's type", async () => {
  const handle = (m, ctx) => ctx.send(Note, { text: "a" }, { headers: ctx.headers });
  const harness = createHarness({ handlers: [handles("h", { handle }), handles("n", {}, Note)] });
  const [sent] = (await harness.deliverRaw({ body: '{"n":1}', headers: { __TypeId__: "Job" } })).sent;
  const body = JSON.stringify(sent.payload);
  expect((await harness.deliverRaw({ body, type: sent.type, headers: sent.headers })).ran).toEqual(["n"]);
});

test.each([
  ["awaited", async (m, ctx) => void (await ctx.send(Note, { text: 1 }))],
  ["returned", (m, ctx) => ctx.send(Note, { text: 1 })],
  ["forgotten", (m, ctx) => void ctx.send(Note, { text: 1 })],
])("a refused send fails its step when it is %s", async (_, handle) => {
  const result = await deliver([handles("h", { handle })]);
  expect(result).toMatchObject({ outcome: "retry", errors: [{ message: expect.stringContaining("text") }] });
});

test("a step may catch a refusal and go on", async () => {
  const handle = (m, ctx) => ctx.send(Note, { text: 1 }).catch(() => ctx.send(Note, { text: "instead" }));
  expect(keys(await deliver([handles("h", { handle })]))).toEqual(["instead"]);
});

test("a send with no await is still published, as the payload was at the call", async () => {
  const handle = (m, ctx) => {
    const note = { text: "before" };
    void ctx.send(Note, note);
    note.text = "after";
  };
  expect(keys(await deliver([handles("h", { handle })]))).toEqual(["before"]);
});

test("ctx.send is refused in canHandle, in a validator, and once the step has returned", async () => {
  const refusal = { errors: [{ message: expect.stringContaining("only while a step's handle is running") }] };
  const send = (m, ctx) => ctx.send(Note, { text: "a" });
  expect(await deliver([handles("h", { canHandle: send })])).toMatchObject(refusal);
  expect(await deliver([handles("h"), validator(Job, spec("sends", send))])).toMatchObject(refusal);
  let kept;
  const keeps = handler(Job, { name: "h", handle: (m, ctx) => void (kept = ctx) });
  expect(await deliver([keeps, listens("l", { handle: (m) => send(m, kept) })])).toMatchObject(refusal);
});
