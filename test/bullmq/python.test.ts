import { execFile } from "node:child_process";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import { beforeAll, expect, test } from "vitest";
import { pythonWithBullmq } from "../brokers/redis-python.js";
import { dead, DONE, record, rig, SHARED_URL } from "./rig.js";

const PEER = fileURLToPath(new URL("python-peer.py", import.meta.url));
let python;
beforeAll(async () => void (python = await pythonWithBullmq()));

const peer = (role, queue) =>
  promisify(execFile)(python, [PEER, role, SHARED_URL, queue], { timeout: 60_000 });

test("jobs, a flow and a job scheduler from Python are handled, and do not pile up", async () => {
  const q = rig();
  await peer("produce", q.name);
  const worker = await q.consume((delivery) => (delivery.nativeId === "py-1" ? dead(delivery) : DONE));
  await worker.hasSettled(8);
  const names = worker.delivered.map(({ record }) => record.jobName);
  expect(names.toSorted()).toEqual(["Child", "Late", "Parent", "Plain", "Strict", "Tick", "Tick", "Tick"]);
  expect(names.indexOf("Child")).toBeLessThan(names.indexOf("Parent"));
  expect(worker.delivered[0].record.body.toString()).toContain("9007199254740993");
  expect(worker.payloads()[0].text).toBe("żółć");
  expect(await q.letters.get(["py-1"])).toHaveLength(1);
  expect([await q.stock().getCompletedCount(), (await q.depth()).waiting]).toEqual([0, 0]);
});

test("a Worker in Python reads what send wrote", async () => {
  const q = rig();
  await q.send(
    record({ text: "żółć" }, "k", { type: "Ordered" }),
    record([1], null, { headers: [["a", "b"]] }),
  );
  expect(JSON.parse((await peer("consume", q.name)).stdout)).toEqual([
    ["Ordered", { text: "żółć" }],
    ["T", [1]],
  ]);
});
