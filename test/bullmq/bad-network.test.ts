import { once } from "node:events";
import { connect, createServer } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { expect, onTestFinished, test } from "vitest";
import { dead, DONE, letter, ownRedis, payload, range, record, rig } from "./rig.js";

/** A URL at which every request reaches a Redis, and each piece of a reply goes on if `pass` says so. */
async function behindProxy(pass) {
  const { port } = await ownRedis();
  const server = createServer(async (client) => {
    const redis = connect(port, "127.0.0.1").on("error", () => {});
    client.on("error", () => {}).on("close", () => redis.destroy());
    client.pipe(redis);
    try {
      for await (const piece of redis) {
        if (!(await pass(piece))) break;
        client.write(piece);
      }
    } catch {
      // The client has hung up.
    }
    client.destroy();
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void server.close());
  return `redis://127.0.0.1:${server.address().port}`;
}

const holdsJob = (piece) => piece.includes('"starts"');

test("when replies are lost, each job is still delivered once and each settlement confirmed", async () => {
  let replies = 0;
  const url = await behindProxy((piece) => !holdsJob(piece) || replies++ % 2 === 1);
  const q = rig({ url, lease: 600_000 });
  await q.send(...range(10).map((n) => record(n, "k")));
  const worker = await q.consume((delivery) => (payload(delivery) % 3 ? DONE : dead(delivery)));
  await worker.hasSettled(10);
  expect([worker.payloads(), worker.lost, await q.letters.count()]).toEqual([range(10), [], 4]);
  expect(replies).toBe(20);
});

test("a large letter is read over a link that is too slow for one time-out", async () => {
  const url = await behindProxy((piece) => sleep(piece.length / 1000, true));
  const q = rig({ url, redis: { commandTimeout: 2000 } });
  const large = letter("large", record("x".repeat(3_000_000)));
  await q.letters.add([large]);
  expect((await q.letters.get(["large"]))[0].body.length).toBe(large.body.length);
});

test("a job that always takes Redis longer than the time-out is still delivered", async () => {
  const url = await behindProxy((piece) => !holdsJob(piece) || sleep(2500, true));
  const q = rig({ url, lease: 600_000, redis: { commandTimeout: 1000 } });
  await q.send(record(1));
  const worker = await q.consume();
  await worker.hasSettled(1);
  expect(worker.payloads()).toEqual([1]);
});
