import zlib from "node:zlib";
import fc from "fast-check";
import { describe, expect, it } from "vitest";
import { assign } from "../../src/transports/kafka/group/assignor.js";
import {
  offsetOf,
  readCommitState,
  roomForOffsets,
  writeCommitState,
} from "../../src/transports/kafka/group/commit-state.js";
import { gapCost } from "../../src/transports/kafka/group/offset-list.js";
import { openKafka } from "../../src/transports/kafka/transport.js";
import { parseKafkaUrl } from "../../src/transports/kafka/url.js";

const range = (count: number) => Array.from({ length: count }, (_, n) => n);
const progress = { attempts: 1, completed: [], failures: [] };

function stored(state, limit = 4096) {
  const { metadata } = writeCommitState(state, limit);
  expect(Buffer.byteLength(metadata)).toBeLessThanOrEqual(limit);
  return readCommitState("It", offsetOf(state), metadata);
}

describe("commit metadata", () => {
  it("of version 1 stays readable", () => {
    const metadata =
      'postroom:1:{"offset":7,"seen":20,"unfinished":"yA","reach":28,"notes":[[1,99,{"attempts":2,"completed":[],"failures":[]}]]}';
    expect(readCommitState("It", 7, metadata)).toEqual({
      seen: 20,
      unfinished: [7, 8, 12],
      reach: 28,
      notes: [{ offset: 8, due: 99, progress: { ...progress, attempts: 2 } }],
    });
  });

  it("holds any list of offsets within its room, and any part of that list", () => {
    const gaps = fc.array(fc.oneof(fc.integer({ min: 1, max: 4 }), fc.integer({ min: 1, max: 2 ** 34 })), {
      minLength: 1,
      maxLength: 2000,
      size: "max",
    });
    fc.assert(
      fc.property(gaps, fc.integer({ min: 1, max: 5 }), fc.constantFrom(512, 4096), (steps, every, limit) => {
        let [offset, room] = [2 ** 50, roomForOffsets(limit)];
        const all = steps.filter((gap) => (room -= gapCost(gap)) >= 0).map((gap) => (offset += gap));
        const state = {
          seen: offset + 1,
          unfinished: all.filter((_, at) => at % every === 0),
          reach: offset + 9,
          careful: offset,
          notes: [],
        };
        expect(stored(state, limit)).toEqual(state);
      }),
    );
  });

  it("cuts a list that does not fit so that nothing unfinished counts as finished", () => {
    const unfinished = range(5000).map((n) => n * 37);
    const kept = stored({ seen: 200_000, unfinished, notes: [] }, 512);
    expect(kept.unfinished).toEqual(unfinished.filter((offset) => offset < kept.seen));
  });

  it("drops errors before attempts, and a suspect's note last", () => {
    const noise = (count) => range(count).map(() => crypto.randomUUID());
    const failures = [{ step: "a", attempts: 1, gaveUp: "failed", error: { stack: noise(400).join() } }];
    const withError = stored({
      seen: 1,
      unfinished: [0],
      notes: [{ offset: 0, due: 0, progress: { ...progress, failures } }],
    });
    expect(withError.notes[0].progress.failures).toEqual([{ step: "a", attempts: 1, gaveUp: "failed" }]);

    const suspect = { ...progress, suspect: "running", crashes: 1 };
    const notes = range(900).map((offset) => ({
      offset,
      due: 0,
      progress: offset < 899 ? progress : { ...suspect, completed: noise(400) },
    }));
    expect(stored({ seen: 900, unfinished: range(900), notes }).notes).toContainEqual({
      offset: 899,
      due: 0,
      progress: suspect,
    });
  });
});

describe("the assignor", () => {
  it("never gives away what another member owns, and is even after two rounds", () => {
    fc.assert(
      fc.property(
        fc.array(fc.integer({ min: -1, max: 6 }), { minLength: 1, maxLength: 30 }),
        fc.integer({ min: 1, max: 6 }),
        (owners, size) => {
          const round = (owned) => {
            const members = owned.map((mine, id) => ({
              id: String(id),
              subscriptions: [{ topic: "t", count: owners.length, owned: mine }],
            }));
            const assignments = assign([
              ...members,
              { id: "other", subscriptions: [{ topic: "u", count: 1, owned: [] }] },
            ]);
            expect([...assignments.get("other")]).toEqual([["u", [0]]]);
            return members.map(({ id }) => assignments.get(id).get("t"));
          };
          const first = round(
            range(size).map((id) => range(owners.length).filter((index) => owners[index] === id)),
          );
          first.forEach((mine, id) =>
            expect(
              mine.filter((index) => owners[index] !== id && owners[index] >= 0 && owners[index] < size),
            ).toEqual([]),
          );
          const second = round(first);
          expect(second.flat().sort((a, b) => a - b)).toEqual(range(owners.length));
          const sizes = second.map((mine) => mine.length);
          expect(Math.max(...sizes) - Math.min(...sizes)).toBeLessThanOrEqual(1);
        },
      ),
      { numRuns: 500 },
    );
  });
});

describe("a Kafka URL", () => {
  it("names brokers, a login and options", () => {
    expect(
      parseKafkaUrl(
        "kafkas://me:p%40ss:w@a,[::1]:9093?group=billing&from=latest&create=false&mechanism=SCRAM-SHA-512",
      ),
    ).toEqual({
      seeds: [
        { host: "a", port: 9092 },
        { host: "::1", port: 9093 },
      ],
      tls: true,
      sasl: { mechanism: "scram-sha-512", username: "me", password: "p@ss:w" },
      group: "billing",
      from: "latest",
      create: false,
      compression: "none",
    });
  });

  it.for([
    ["kafka://me:hunter2@a/orders", /topic as the queue/],
    ["kafka://me:hunter2?x@a", /malformed/],
    ["kafka://me:hunter2", /not HOST:PORT/],
    ["kafka://me:hunter2%@a", /%25/],
    ["kafka://me:hunter2@a?grop=x", /Did you mean "group"/],
    ["kafka://me:hunter2@a?from=now", /earliest or latest/],
    ["kafka://me:hunter2@a?group=a b", /letters, digits/],
  ])("%s is refused, without its password", ([url, fault]) => {
    expect(() => parseKafkaUrl(url)).toThrow(fault);
    expect(() => parseKafkaUrl(url)).not.toThrow("hunter2");
  });
});

it("compression= takes the codecs that this Node can write", () => {
  const opening = (codec) => () =>
    openKafka(`kafka://host?compression=${codec}`, { log: undefined, lease: 1 });
  expect(parseKafkaUrl("kafka://host?compression=LZ4").compression).toBe("lz4");
  expect(opening("brotli")).toThrow(/"compression" .* is "brotli". Use none or gzip/);
  if (zlib.zstdCompressSync) expect(opening("zstd")).not.toThrow();
  else expect(opening("zstd")).toThrow("needs Node 22.15");
});
