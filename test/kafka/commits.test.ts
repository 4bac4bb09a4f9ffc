import { randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { describe, expect, it } from "vitest";
import { until } from "../support/wait.js";
import { ascending, DONE, HOUR, numbered, open, range, read, retry } from "./reader.js";
import { commit, committed, createTopic, freshPlace } from "./topics.js";

async function onePartition(cleanUp, records) {
  const place = freshPlace();
  await createTopic(place.queue, 1);
  const sender = open(place, cleanUp);
  await sender.send(place.queue, records);
  return { ...place, waiting: async () => (await sender.depth(place.queue)).waiting };
}

/** Resolves once `count` has stopped growing. */
async function levelsOff(count) {
  for (let last = -1; last !== count() || last === 0; await sleep(700)) last = count();
}

describe.concurrent("commits", () => {
  it("never pass an unfinished record, and what finished beyond it does not run again", async ({
    onTestFinished: end,
  }) => {
    const place = await onePartition(
      end,
      numbered(5000, (n) => `k${n % 100}`),
    );
    const first = await read(place, end, (n) => (n === 107 ? retry(HOUR) : DONE));
    await first.hasSettled(5000 - 48);
    await first.stop();
    expect((await committed(place)).offset).toBe(107);
    expect(await place.waiting()).toBe(49);

    const second = await read(place, end);
    await sleep(1000);
    expect(second.seen).toEqual([]);
    await second.stop();
    expect(await place.waiting()).toBe(49);
  });

  it("carry attempts, completed steps and the time of a retry to the next worker", async ({
    onTestFinished: end,
  }) => {
    const place = await onePartition(
      end,
      numbered(3, (n) => (n === 1 ? "other" : "k")),
    );
    const progress = { attempts: 3, completed: ["mail", "größe"], failures: [{ step: "pay", attempts: 3 }] };
    const due = Date.now() + 4000;
    const first = await read(place, end, (n) =>
      n === 0 ? retry(Math.max(due - Date.now(), 2000), progress) : DONE,
    );
    await first.hasSettled(2);
    await first.stop();

    let deliveredAt;
    const second = await read(place, end, () => ((deliveredAt ??= Date.now()), DONE));
    await second.isDrained();
    expect(second.seen).toEqual([0, 2]);
    expect(second.deliveries[0]).toMatchObject({
      progress,
      interrupted: false,
      source: first.deliveries[0].source,
    });
    expect(deliveredAt).toBeGreaterThanOrEqual(due - 1);
  });

  it("keep every finished record when the metadata is full, and the progress of the oldest", async ({
    onTestFinished: end,
  }) => {
    const place = await onePartition(end, numbered(2000));
    const progress = () => ({ attempts: 1, completed: [randomUUID()], failures: [] });
    const first = await read(place, end, (n) => (n % 2 ? DONE : retry(4000, progress())));
    await until("the odd ones are done", async () => (await place.waiting()) === 1000);
    await first.stop();
    expect(first.transport.warnings).toEqual([expect.stringContaining("metadata is full")]);

    const second = await read(place, end);
    await second.isDrained();
    expect(ascending(second.seen)).toEqual(range(1000).map((n) => 2 * n));
    const kept = second.seen.filter((_, at) => second.deliveries[at].progress);
    expect(kept.length).toBeGreaterThan(50);
    expect(ascending(kept)).toEqual(range(kept.length).map((n) => 2 * n));
  });

  it("pause a partition before its unfinished records outgrow the metadata", async ({
    onTestFinished: end,
  }) => {
    const place = await onePartition(
      end,
      numbered(20_000, (n) => (n % 2 ? null : "stuck")),
    );
    const first = await read(place, end, (n) => (n === 0 ? undefined : DONE));
    await first.hasSettled(4000);
    await levelsOff(() => first.settled.length);
    expect(first.settled.length).toBeLessThan(5000);

    first.deliveries[0].settle(retry(0));
    await first.stop();
    const second = await read(place, end);
    await second.isDrained();
    expect(ascending([...first.seen.slice(1), ...second.seen])).toEqual(range(20_000));
    expect(first.transport.warnings).toEqual([]);
  });

  it("pause a partition that holds 32 MiB, its share beside the replay topic", async ({
    onTestFinished: end,
  }) => {
    const records = numbered(160, (n) => (n % 2 ? null : "stuck"));
    const place = await onePartition(
      end,
      records.map((one) => (one.key ? { ...one, body: one.body.padEnd(2 ** 19) } : one)),
    );
    const reader = await read(place, end, (n) => (n === 0 ? undefined : DONE));
    await reader.hasSettled(60);
    await levelsOff(() => reader.settled.length);
    expect(reader.settled.length).toBeLessThan(68);
    reader.deliveries[0].settle(DONE);
    await reader.isDrained();
    expect(ascending(reader.seen)).toEqual(range(160));
  });

  it("go on from where a plain consumer of the same group stopped", async ({ onTestFinished: end }) => {
    const place = await onePartition(end, numbered(5));
    await commit(place, 3, "someone else's metadata");
    const reader = await read(place, end);
    await reader.isDrained();
    expect(reader.seen).toEqual([3, 4]);
  });

  it("follow an operator who moves the offset back, even with the old metadata", async ({
    onTestFinished: end,
  }) => {
    const place = await onePartition(end, numbered(5));
    const first = await read(place, end);
    await first.isDrained();
    await first.stop();
    await commit(place, 2, (await committed(place)).metadata);
    const second = await read(place, end);
    await second.isDrained();
    expect(second.seen).toEqual([2, 3, 4]);
  });

  it("of a newer version are refused and left as they are", async ({ onTestFinished: end }) => {
    const place = await onePartition(end, numbered(5));
    await commit(place, 1, "postroom:2:whatever");
    await expect(read(place, end)).rejects.toThrow(/partition 0 .* format version 2.*Upgrade postroom/);
    await expect(place.waiting()).rejects.toThrow(/format version 2/);
    expect(await committed(place)).toEqual({ offset: 1, metadata: "postroom:2:whatever" });
  });

  it("tell the next worker what was running at a crash, and little else", async ({ onTestFinished: end }) => {
    const place = await onePartition(end, numbered(500));
    const alone = { attempts: 0, completed: [], failures: [], suspect: "running", crashes: 1 };
    const first = await read(place, end, () => undefined, { concurrency: 4, lease: 3000 });
    await until("four are running", () => first.seen.length === 4);
    await first.deliveries[2].checkpoint(alone);
    await first.transport.close();

    const second = await read(place, end);
    await second.isDrained();
    const suspects = second.seen.filter((_, at) => second.deliveries[at].interrupted);
    expect(suspects.slice(0, 4)).toEqual([0, 1, 2, 3]);
    expect(suspects.length).toBeLessThan(30);
    expect(second.deliveries[2].progress).toEqual(alone);
  });

  it("close in on a killer deep in a fast stream, and make few others run alone", async ({
    onTestFinished: end,
  }) => {
    const place = await onePartition(end, numbered(20_000));
    const suspected = [];
    let suspects = 0;
    while (!suspected.at(-1)) {
      let killer;
      const reader = await read(
        place,
        end,
        (n, delivery) => {
          if (delivery.interrupted) suspects++;
          if (n !== 15_000) return DONE;
          killer = delivery;
          void reader.transport.close();
        },
        { lease: 3000 },
      );
      suspected.push((await until("the killer runs", () => killer)).interrupted);
    }
    expect(suspected.length).toBeLessThanOrEqual(3);
    expect(suspects).toBeLessThan(300);
  });
});
