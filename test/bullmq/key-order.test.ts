import { setTimeout as sleep } from "node:timers/promises";
import { Worker } from "bullmq";
import { expect, onTestFinished, test } from "vitest";
import { until } from "../support/wait.js";
import { client, dead, DONE, payload, range, record, rig, SHARED_URL } from "./rig.js";

const retry = (delay) => ({ kind: "retry", delay, progress: { attempts: 1, completed: [], failures: [] } });

/** Messages 1 to 4 share a key. The first awaits a retry in an hour, and the rest are held back. */
async function blockedLine() {
  const q = rig({ lease: 3000 });
  await q.send(...[1, 2, 3, 4].map((n) => record(n, "k")));
  const worker = await q.consume((delivery) =>
    payload(delivery) === 1 && !delivery.progress ? retry(3_600_000) : DONE,
  );
  await worker.hasSettled(1);
  const stock = q.stock();
  expect(await stock.getDelayedCount()).toBe(4);
  return { q, worker, stock };
}

test("three workers keep each key's order through retries, dead letters and a crash", async () => {
  const first = rig({ lease: 3000 });
  const rigs = [first, rig({ name: first.name, lease: 3000 }), rig({ name: first.name, lease: 3000 })];
  await first.send(...range(1500).map((n) => record(n, `k${n % 25}`)));
  const ended = range(25).map(() => []);
  const handle = async (delivery) => {
    const n = payload(delivery);
    await sleep(n % 3);
    if (n % 17 === 0 && !delivery.progress) return retry(n % 2 ? 0 : 5);
    ended[n % 25].push(n);
    return n % 101 === 0 ? dead(delivery) : DONE;
  };
  const doomed = await rigs[0].consume(() => undefined, 5);
  await doomed.hasDelivered(5);
  const workers = [await rigs[1].consume(handle), await rigs[2].consume(handle)];
  await rigs[0].transport.close();
  await workers[0].drained();
  expect(ended).toEqual(range(25).map((key) => range(60).map((at) => at * 25 + key)));
  const interrupted = workers.flatMap(({ delivered }) => delivered.filter((d) => d.interrupted).map(payload));
  expect(interrupted).toEqual(expect.arrayContaining([0, 1, 2, 3, 4]));
});

test("held-back messages count as waiting, and keep a drain from ending", async () => {
  const { q, worker } = await blockedLine();
  expect(await q.depth()).toMatchObject({ waiting: 4, active: 0, delayed: 1 });
  expect(await worker.consumer.drained()).toBe(false);
});

test("other keys, delayed messages and messages with no key pass a blocked key", async () => {
  const { q, worker } = await blockedLine();
  await q.send(record(5, "k"), record(6, "other"), record(7), record(8, "k", { delay: 1 }));
  await worker.hasSettled(4);
  expect(worker.payloads()).toEqual([1, 6, 7, 8]);
});

test("a key goes on when an operator deletes the job that blocks it, and one behind", async () => {
  const { worker, stock } = await blockedLine();
  await stock.remove("3");
  await stock.remove("1");
  await worker.drained();
  expect(worker.payloads()).toEqual([1, 2, 4]);
});

test("promoting a held-back job does not let it pass", async () => {
  const { worker, stock } = await blockedLine();
  await (await stock.getJob("3")).promote();
  await until("it is held back again", async () => (await stock.getDelayedCount()) === 4);
  await stock.promoteJobs();
  await worker.drained();
  expect(worker.payloads()).toEqual([1, 1, 2, 3, 4]);
});

test("a key works again after the queue was obliterated, although job ids repeat", async () => {
  const { q, worker, stock } = await blockedLine();
  await stock.obliterate({ force: true });
  await q.send(...[5, 6, 7].map((n) => record(n, "k")));
  await worker.drained();
  expect(worker.payloads()).toEqual([1, 5, 6, 7]);
});

test("a key goes on when a plain Worker finishes the job that blocks it", async () => {
  const { q, worker, stock } = await blockedLine();
  await worker.stop();
  await (await stock.getJob("1")).promote();
  const plain = new Worker(q.name, async () => {}, { connection: client(SHARED_URL) });
  onTestFinished(() => plain.close());
  await until("it is finished", () => stock.getCompletedCount());
  await plain.close();
  const next = await q.consume();
  await next.drained();
  expect(next.payloads()).toEqual([2, 3, 4]);
});

test("a message behind thousands of one blocked key is still reached", async () => {
  const q = rig();
  await q.send(...range(3000).map((n) => record(n, "hot")), record("last", "cold"));
  const worker = await q.consume(() => undefined);
  await worker.hasDelivered(2);
  expect(worker.payloads()).toEqual([0, "last"]);
});

test("a job that is delayed until the time of the held-back messages does not keep a drain from ending", async () => {
  const q = rig();
  await q.stock().add("T", {}, { delay: 2 ** 44 + 86_400_000 - Date.now() });
  await q.send(record(1, "k"), record(2, "k"));
  const worker = await q.consume();
  await worker.hasSettled(2);
  expect(await worker.consumer.drained()).toBe(true);
});
