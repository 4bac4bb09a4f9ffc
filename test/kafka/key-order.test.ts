import { expect, test } from "vitest";
import { Partition } from "../../src/transports/kafka/consumer/partition.js";

test.each([
  ["short", "held"],
  ["long", "held".repeat(100)],
])("a running record holds back its %s key while thousands of other keys come and go", (_, held) => {
  const events = { runnable() {}, needsCommit() {} };
  const state = { seen: 0, unfinished: [], notes: [] };
  const partition = new Partition({ topic: "t", index: 0 }, state, 32, events);
  const others = (prefix) => Array.from({ length: 3000 }, (_, n) => `${prefix}${n % 2000}`);
  const keys = [held, held, ...others("a"), held, ...others("b"), held];
  keys.forEach((key, offset) =>
    partition.add({ offset, timestamp: 0, size: 1, record: { key, body: "", headers: [] } }),
  );
  const next = () => partition.next() ?? (partition.snapshot(20_000).confirm(), partition.next());

  partition.finish(next());
  const running = next();
  let finished = 0;
  for (let entry = next(); entry; entry = next(), finished++) {
    expect(entry.record.key).not.toBe(held);
    partition.finish(entry);
  }
  expect(finished).toBe(6000);

  const offsets = [];
  for (let entry = running; entry; entry = next()) {
    offsets.push(entry.offset);
    expect(next()).toBeUndefined();
    partition.finish(entry);
  }
  expect(offsets).toEqual([1, 3002, 6003]);
});
