import { spawnSync } from "node:child_process";
import { expect, test } from "vitest";
import { isGone, thisProcess } from "../../src/transports/sqlite/process-identity.js";
import { until } from "../support/wait.js";
import { connect, consume, DONE, letter, newPath, open, record } from "./rig.js";

const HOUR = 3_600_000;
const PROGRESS = { attempts: 0, completed: ["a"], failures: [] };

const endedPid = () => spawnSync(process.execPath, ["--version"]).pid;

/** A worker that holds the first of two messages with one key. */
async function holding(lease) {
  const path = newPath();
  const transport = open(path, lease);
  await transport.send("q", [record("held", { key: "k" }), record("next", { key: "k" })]);
  const worker = await consume(transport);
  return { path, transport, worker, held: await worker.delivery(1), tool: connect(path) };
}

test("a lease is renewed for as long as the work lasts", async () => {
  const { path, worker, tool } = await holding(1000);
  const rival = await consume(open(path, 1000));
  const expires = () => tool.prepare("SELECT expires FROM leases").get().expires;
  const first = expires();
  await until("two more leases have passed", () => expires() > first + 2000);
  expect([rival.deliveries, worker.lost]).toEqual([[], []]);
});

test("a lease that ran out is taken over with its progress, and its holder can change nothing", async () => {
  const { path, transport, worker, held, tool } = await holding(HOUR);
  await held.checkpoint(PROGRESS);
  tool.exec("UPDATE leases SET expires = 0");
  const rival = await consume(open(path));
  expect(await rival.delivery(1)).toMatchObject({
    source: held.source,
    progress: PROGRESS,
    interrupted: true,
  });

  held.settle({ kind: "dead", letter: letter("L") });
  await until("the holder learns of it", () => worker.lost.length === 1);
  await expect(held.checkpoint(PROGRESS)).rejects.toThrow(/no longer holds/);
  expect(worker.settled).toEqual([]);
  expect(await transport.letters("q").count()).toBe(0);
  expect(await transport.depth("q")).toMatchObject({ waiting: 2, active: 1 });
});

test("the messages of a process that has ended are taken over without waiting for its lease", async () => {
  const { path, transport, tool } = await holding(HOUR);
  await transport.close();
  tool.prepare("UPDATE leases SET process = ?").run(JSON.stringify({ ...thisProcess(), pid: endedPid() }));
  const rival = await consume(open(path), { onDelivery: (delivery) => delivery.settle(DONE) });
  await rival.drained();
  expect(rival.bodies()).toEqual(["held", "next"]);
  expect(rival.deliveries.map(({ interrupted }) => interrupted)).toEqual([true, false]);
});

test("a process counts as gone only on proof", () => {
  expect(isGone(thisProcess())).toBe(false);
  expect(isGone({ ...thisProcess(), pid: endedPid() })).toBe(true);
  expect(isGone({ ...thisProcess(), pid: endedPid(), scope: "another container" })).toBe(false);
  // Only Linux tells when a process started, and so whether its pid has been given out again.
  expect(isGone({ ...thisProcess(), started: "1" })).toBe(process.platform === "linux");
});

test("a lock that outlasts the lease is reported, and costs a living worker nothing", async () => {
  const { path, worker, held, tool } = await holding(500);
  const rival = await consume(open(path, 500));
  tool.exec("BEGIN IMMEDIATE");
  await until("the lock is reported", () => worker.troubles.length === 1);
  tool.exec("COMMIT");
  await until("the trouble is over", () => worker.troubles.length === 2);
  expect(worker.troubles).toEqual([
    ["connection", expect.stringContaining("locked by another connection")],
    ["connection", undefined],
  ]);

  held.settle(DONE);
  await until("it is settled", () => worker.settled.length === 1);
  expect(worker.lost).toEqual([]);
  expect(rival.bodies()).not.toContain("held");
});

test("closing gives up on a locked file, and the message stays", async () => {
  const { transport, worker, held, tool } = await holding(HOUR);
  tool.exec("BEGIN IMMEDIATE");
  held.settle(DONE);
  await worker.consumer.close(50);
  expect([worker.settled, worker.lost]).toEqual([[], [held]]);
  expect(await transport.depth("q")).toMatchObject({ waiting: 2 });
});
