import { expect, test } from "vitest";
import { until } from "../support/wait.js";
import { client, DONE, ownRedis, record, rig } from "./rig.js";

const startSentinel = (master) =>
  ownRedis({
    sentinel: true,
    config: [
      `sentinel monitor main 127.0.0.1 ${master.port} 1`,
      "sentinel down-after-milliseconds main 2000",
    ],
  });

const through = (...sentinels) =>
  rig({
    url: "redis://",
    redis: { name: "main", sentinels: sentinels.map(({ port }) => ({ host: "127.0.0.1", port })) },
  });

test("a worker and a producer follow a failover", async () => {
  const master = await ownRedis({ config: ["repl-diskless-sync-delay 0"] });
  const replica = await ownRedis({ config: [`replicaof 127.0.0.1 ${master.port}`] });
  const copy = client(replica.url);
  await until("it replicates", async () =>
    (await copy.info("replication")).includes("master_link_status:up"),
  );
  const q = through(await startSentinel(master));
  await q.send(record(1, "k"), record(2, "k"));
  const worker = await q.consume((delivery) => (delivery.nativeId === "1" ? undefined : DONE));
  await worker.hasDelivered(1);
  await until("the replica has the claim", () => copy.exists(`${q.base}1:lock`));

  await master.stop("SIGKILL");
  worker.delivered[0].settle(DONE);
  await worker.hasSettled(2);
  await q.send(record(3, "k"));
  await worker.hasSettled(3);
  expect(worker.payloads()).toEqual([1, 2, 3]);
});

test("a Sentinel that hangs is passed over", async () => {
  const master = await ownRedis();
  const [hung, sound] = [await startSentinel(master), await startSentinel(master)];
  process.kill(hung.pid, "SIGSTOP");
  const q = through(hung, sound);
  await q.send(record(1));
  expect(await client(master.url).llen(`${q.base}wait`)).toBe(1);
});
