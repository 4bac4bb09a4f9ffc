import { Redis } from "ioredis";
import { expect, onTestFinished, test } from "vitest";
import { expectToResume, RELEASES } from "../compatibility/releases.js";
import { letter, record, rig } from "./rig.js";

const WRITE = {
  string: (redis, key, text) => redis.set(key, text),
  hash: (redis, key, fields) => redis.hset(key, fields),
  list: (redis, key, items) => redis.rpush(key, ...items),
  set: (redis, key, members) => redis.sadd(key, ...members),
  zset: (redis, key, scored) => redis.zadd(key, ...scored.flat()),
  expiries: (redis, key, left) => redis.zadd(key, ...left.flatMap(([ms, name]) => [Date.now() + ms, name])),
};

test.each(RELEASES)(
  "the keys that $version wrote are listed, handled, retried and replayed as they were then",
  async (release) => {
    const url = process.env.POSTROOM_TEST_REDIS_URL;
    const redis = new Redis(url);
    onTestFinished(() => redis.disconnect());
    // A Redis that outlives the run holds what the last run left.
    for (const key of await redis.keys(`bull:${release.queue}[-:]*`)) await redis.del(key);
    for (const [key, { type, value }] of Object.entries(release.json("bullmq.json"))) {
      await WRITE[type](redis, key, value);
    }
    await expectToResume(release, "bullmq", url);
  },
);

test("an import or a replay gives a queue its format version, as a send does", async () => {
  const q = rig();
  const version = () => q.redis.hget(`${q.base}meta`, "postroom:format");
  await q.letters.add([letter("a")]);
  expect(await version()).toBe("1");
  // As `queue.obliterate()` does, which leaves the letters.
  await q.redis.del(`${q.base}meta`);
  await q.letters.replay([{ letterId: "a", record: record(1, "k") }]);
  expect(await version()).toBe("1");
});

test("a key has the line that it had in 1.0.0, so a new message waits behind those sent before an upgrade", async () => {
  const q = rig();
  await q.send(record(1, "alice"));
  const line = await q.redis.hget(`${q.base}1`, "postroom:key");
  const dump = RELEASES.find(({ version }) => version === "1.0.0").json("bullmq.json");
  expect(Object.keys(dump["bull:orders-1.0.0:postroom:heads"].value)).toEqual([line]);
});
