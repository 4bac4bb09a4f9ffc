import zlib from "node:zlib";
import fc from "fast-check";
import { describe, expect, it } from "vitest";
import {
  decompress,
  loadCompressor,
  MAX_DECOMPRESSED,
} from "../../src/transports/kafka/client/compression.js";
import { crc32c } from "../../src/transports/kafka/client/crc32c.js";
import { readBatches } from "../../src/transports/kafka/client/read-batches.js";
import { BATCH_HEADER, signBatch, writeBatch } from "../../src/transports/kafka/client/write-batch.js";
import {
  offsetOf,
  readCommitState,
  writeCommitState,
} from "../../src/transports/kafka/group/commit-state.js";
import { range } from "./reader.js";

// For a longer search: FUZZ_RUNS=200000 FUZZ_SEED=7 npx vitest run --project kafka fuzz
const RUNS = { seed: Number(process.env.FUZZ_SEED ?? 1), numRuns: Number(process.env.FUZZ_RUNS ?? 1500) };
const TIMEOUT = { timeout: 60 * RUNS.numRuns };

const RECORDS = range(20).map((n) => ({
  key: n % 3 ? `k${n}` : null,
  body: `{"n":${n},"text":"${"größe ".repeat(n)}"}`,
  headers: range(n % 3).map((at) => [`h${at}`, at ? null : "v"]),
}));
const ALL = { count: Infinity, bytes: Infinity };

/** One zstd frame that holds `bytes` as they are, and then `runs` blocks of 128 KiB of zeros. Node 20 cannot write zstd. */
function zstdFrame(bytes: Buffer, runs = 0) {
  const block = (size, type, isLast) =>
    Buffer.from(Uint32Array.of((size << 3) | (type << 1) | isLast).buffer, 0, 3);
  const zeros = range(runs).flatMap((n) => [block(2 ** 17, 1, n === runs - 1), Buffer.alloc(1)]);
  return Buffer.concat([
    Buffer.from("28b52ffd0058", "hex"),
    block(bytes.length, 0, runs === 0),
    bytes,
    ...zeros,
  ]);
}

async function batchOf(compression, base = 0) {
  const batch = writeBatch(RECORDS, 0, ALL, await loadCompressor(compression));
  if (compression === "zstd" && !zlib.zstdCompressSync) {
    batch.bytes = Buffer.concat([
      batch.bytes.subarray(0, BATCH_HEADER),
      zstdFrame(batch.bytes.subarray(BATCH_HEADER)),
    ]);
    batch.bytes.writeInt32BE(batch.bytes.length - 12, 8);
    batch.bytes.writeInt16BE(4, 21);
  }
  const bytes = signBatch(batch, { id: 1n, epoch: 0, sequence: 0 });
  bytes.writeBigInt64BE(BigInt(base));
  return bytes;
}

function* decodedLater(records) {
  for (const each of records.encoded?.() ?? []) {
    yield { offset: each.offset, timestamp: each.timestamp, size: each.size, ...each.decode() };
  }
}

/** The records before the first unreadable batch. Any other error than one that says where is a failure. */
async function readAll(bytes: Buffer, end = 2 ** 40, decode = (records) => records) {
  const records = [];
  try {
    for await (const batch of readBatches({
      from: { topic: "t", index: 3, offset: 0 },
      bytes,
      aborted: [],
      end,
    }))
      records.push(...decode(batch.records));
  } catch (error) {
    expect(error.message).toMatch(/^The batch at offset \d+ of partition 3 of the topic "t" cannot be read/);
    return { records, error };
  }
  return { records };
}

const edits = fc.array(fc.tuple(fc.nat(), fc.oneof(fc.nat(255), fc.constantFrom(0, 1, 0x7f, 0x80, 0xff))), {
  minLength: 1,
  maxLength: 6,
});

function damaged(bytes: Buffer, changes, from = 0) {
  const copy = Buffer.from(bytes);
  for (const [at, byte] of changes) copy[from + (at % (copy.length - from))] = byte;
  return copy;
}

describe("record batches", TIMEOUT, () => {
  it("of any bytes give records or a clear error", async () => {
    const property = fc.asyncProperty(fc.uint8Array({ maxLength: 200, size: "max" }), async (content) => {
      const bytes = Buffer.concat([Buffer.alloc(12), content]);
      bytes.writeInt32BE(content.length, 8);
      expect((await readAll(bytes)).records).toEqual([]);
      expect((await readAll(Buffer.from(content))).records).toEqual([]);
    });
    await fc.assert(property, RUNS);
  });

  it("with any one bit flipped never give a wrong record, or leave one out", async () => {
    const whole = Buffer.concat([await batchOf("gzip"), await batchOf("gzip", 20)]);
    const { records: right } = await readAll(whole, 40);
    expect(right.length).toBe(40);
    const content = ({ key, body, headers }) => JSON.stringify([key, body, headers]);
    for (const bit of range(whole.length * 8).filter(
      (n) => (n >> 3) % (whole.length / 2) < BATCH_HEADER || n % 17 === 0,
    )) {
      const bytes = Buffer.from(whole);
      bytes[bit >> 3] ^= 1 << (bit & 7);
      const { records } = await readAll(bytes, 40);
      expect(records.map(content), `bit ${bit}`).toEqual(right.slice(0, records.length).map(content));
      expect(records.at(-1)?.offset ?? -1, `bit ${bit}`).toBe(records.length - 1);
    }
  });

  it.for(["none", "gzip", "snappy", "lz4", "zstd"])(
    "in %s that were damaged before their CRC was taken give records or a clear error",
    async (compression) => {
      const whole = await batchOf(compression);
      expect((await readAll(whole)).records).toMatchObject(RECORDS);
      const property = fc.asyncProperty(edits, fc.constantFrom(21, BATCH_HEADER), async (changes, from) => {
        const bytes = damaged(whole, changes, from);
        bytes.writeUInt32BE(crc32c(bytes.subarray(21)), 17);
        const { records } = await readAll(bytes);
        expect(records.length).toBeLessThan(bytes.length * 255);
        expect((await readAll(bytes, undefined, decodedLater)).records).toEqual(records);
        expect(records.every(({ offset }, at) => offset > (records[at - 1]?.offset ?? -1))).toBe(true);
      });
      await fc.assert(property, RUNS);
    },
  );

  it.for([
    ["gzip", 1],
    ["snappy", 2],
    ["lz4", 3],
  ])("in %s are refused past the limit on their decompressed size", async ([compression, codec]) => {
    const packed = (await loadCompressor(compression)).compress(Buffer.alloc(2 ** 20 + 1));
    expect((await decompress(codec, packed, 2 ** 20 + 1)).length).toBe(2 ** 20 + 1);
    await expect(decompress(codec, packed, 2 ** 20)).rejects.toThrow("more than 1 MiB");
  });

  it("of a few kilobytes of zstd cannot take more memory than the limit", async () => {
    const bomb = zstdFrame(Buffer.alloc(1), MAX_DECOMPRESSED / 2 ** 17);
    await expect(decompress(4, bomb)).rejects.toThrow("more than 256 MiB");
  });
});

describe("commit metadata", TIMEOUT, () => {
  const progress = { attempts: 1, completed: ["a"], failures: [{ step: "b", attempts: 1 }] };
  const written = (count) => {
    const unfinished = range(count).map((n) => 100 + 3 * n);
    const notes = unfinished.map((offset) => ({ offset, due: 5, progress }));
    return Buffer.from(writeCommitState({ seen: 1000, unfinished, reach: 1010, notes }, 4096).metadata);
  };

  /** Whatever is read keeps the committed offset, and can be committed again. */
  function expectUsable(metadata: string) {
    let state;
    try {
      state = readCommitState("It", 100, metadata);
    } catch (error) {
      return expect(error.message).toContain("Upgrade postroom");
    }
    expect(offsetOf(state)).toBe(100);
    expect(state.unfinished.every((offset) => Number.isSafeInteger(offset) && offset < state.seen)).toBe(
      true,
    );
    expect(writeCommitState(state, 4096).metadata.length).toBeLessThanOrEqual(4096);
  }

  it.for([3, 200])("of %i records that is damaged can only repeat work", (count) => {
    const whole = written(count);
    expect(readCommitState("It", 100, whole.toString()).notes.length).toBe(count);
    fc.assert(
      fc.property(edits, (changes) => expectUsable(damaged(whole, changes).toString())),
      RUNS,
    );
  });

  it("with any JSON in any field can only repeat work", () => {
    const orAny = (usual) => fc.oneof({ arbitrary: usual, weight: 5 }, fc.jsonValue({ maxDepth: 2 }));
    const step = fc.record({
      step: orAny(fc.string()),
      attempts: orAny(fc.nat()),
      error: fc.jsonValue({ maxDepth: 1 }),
    });
    const anyProgress = fc.record({
      attempts: orAny(fc.nat()),
      completed: orAny(fc.array(orAny(fc.string()), { maxLength: 2 })),
      failures: orAny(fc.array(orAny(step), { maxLength: 2 })),
    });
    const note = fc.tuple(orAny(fc.nat()), orAny(fc.nat()), orAny(anyProgress));
    const json = fc.record({
      offset: fc.constant(100),
      seen: orAny(fc.nat()),
      unfinished: orAny(fc.base64String().map((text) => `g${text}`)),
      reach: orAny(fc.nat()),
      notes: orAny(fc.array(orAny(note), { maxLength: 2 })),
    });
    fc.assert(
      fc.property(json, (value) => expectUsable(`postroom:1:${JSON.stringify(value)}`)),
      RUNS,
    );
  });
});
