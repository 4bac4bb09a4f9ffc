import { handler, message, PermanentError } from "postroom";
import { expect, it } from "vitest";
import { z } from "zod";
import { collect } from "../support/wait.js";
import { Job, jobs, onJob, rig } from "./rig.js";

const Payment = message("PAYMENT", z.object({ card: z.string() }), { redact: ["card"] });

it("gets the letter with redacted values masked, while the stored one stays whole", async () => {
  const told = [];
  const charge = handler(Payment, {
    name: "charge",
    handle: (m) => Promise.reject(new PermanentError(`${m.card} is blocked`)),
  });
  const room = rig().open([charge], { onDead: (letter) => told.push(letter) });
  await room.send(Payment, { card: "4111111111111111" });
  await room.drain();
  const [stored] = await collect(room.deadLetters().list({}, { reveal: true }));
  expect(told).toMatchObject([{ id: stored.id, reason: "rejected", step: "charge" }]);
  expect(JSON.stringify(told)).not.toContain("4111111111111111");
  expect(stored.body).toContain("4111111111111111");
});

it("is not called for a retry or for an ignored message", async () => {
  const told = [];
  const flaky = onJob((_, { attempt }) => attempt > 1 || Promise.reject(new Error("Not yet.")));
  const room = rig().open([flaky], { onDead: (letter) => told.push(letter), onUnknown: "ignore" });
  await room.send(Job, { n: 0 });
  await room.sendRaw([{ type: "OTHER", body: "{}" }]);
  expect(await room.drain()).toEqual({ handled: 1, ignored: 1, retried: 1, dead: 0 });
  expect(told).toEqual([]);
});

it("holds up no message if it hangs, and the worker says that it gave up on it", async () => {
  const { open, logged } = rig();
  const room = open([onJob(() => {})], { concurrency: 1, onDead: () => new Promise(() => {}) });
  await room.sendRaw([{ body: "{" }]);
  await room.sendMany(Job, jobs(3));
  expect(await room.drain({ grace: 0 })).toMatchObject({ handled: 3, dead: 1 });
  expect(logged(/onDead has not returned/)).toHaveLength(1);
});
