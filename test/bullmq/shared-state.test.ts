import { randomUUID } from "node:crypto";
import { expect, test } from "vitest";
import { until } from "../support/wait.js";
import { range, record, rig } from "./rig.js";

const set = (name, ttl) => ({ name, write: { expected: null, value: "v", ttl } });

function space() {
  const [q, name] = [rig(), randomUUID()];
  return { q, state: q.transport.state(name), values: `bull::postroom:{${name}}:values` };
}

test("expired entries are pruned by later writes, and an idle space goes as a whole", async () => {
  const { q, state, values } = space();
  await state.swap([set("lasting", 600_000), ...range(1500).map((n) => set(`${n}`, 1))]);
  await until("only the lasting entry and the format are left", async () => {
    await state.swap([{ name: "other", write: { expected: null, value: null, ttl: 1 } }]);
    return (await q.redis.hlen(values)) === 2;
  });
  await state.swap([{ name: "lasting", write: { expected: "v", value: "v", ttl: 20 } }]);
  await until(
    "the keys are gone",
    async () => (await q.redis.keys(values.replace("values", "*"))).length === 0,
  );
});

test("a space in a newer format is refused and left as it is", async () => {
  const { q, state, values } = space();
  await q.redis.hset(values, "format", 2);
  await expect(state.swap([set("a", 1000)])).rejects.toThrow(`The key ${values} has format version 2`);
  expect(await q.redis.hgetall(values)).toEqual({ format: "2" });
});

test("a unique id is not remembered if its job could not be stored", async () => {
  const q = rig();
  const unique = record(1, null, { id: "a", unique: 600_000 });
  await q.redis.set(`${q.base}id`, "not a number");
  await expect(q.send(unique)).rejects.toThrow("not an integer");
  await q.redis.del(`${q.base}id`);
  await q.send(unique, unique);
  expect(await q.depth()).toMatchObject({ waiting: 1 });
});

test("expired unique ids leave no key behind", async () => {
  const q = rig();
  const once = (id, unique) => record(id, null, { id, unique });
  await q.send(once("lasting", 600_000), ...range(500).map((n) => once(`${n}`, 20)));
  await until("one is left", async () => (await q.redis.keys(`${q.base}*unique*`)).length === 1);
  await q.send(once("lasting", 600_000), once("0", 600_000));
  expect(await q.depth()).toMatchObject({ waiting: 502 });
});
