import { promisify } from "node:util";
import zlib from "node:zlib";
import { ConfigError } from "../../../base/config-error.js";
import { nativeRequire } from "../../../base/lazy-load.cjs";
import { toBuffer } from "../../../records/record.js";

// Each library is loaded when it is first needed.

/** In the order of their numbers in a batch's attributes. */
export const COMPRESSIONS = ["none", "gzip", "snappy", "lz4", "zstd"] as const;
export type Compression = (typeof COMPRESSIONS)[number];

/** The most that one batch may decompress to. A megabyte of zstd can stand for tens of gigabytes. */
export const MAX_DECOMPRESSED = 256 * 2 ** 20;

export interface Compressor {
  readonly codec: number;
  compress(bytes: Buffer): Buffer;
}

/** Node has these from 22.15. */
const { zstdCompressSync, zstdDecompress } = zlib as {
  zstdCompressSync?: typeof zlib.gzipSync;
  zstdDecompress?: typeof zlib.gunzip;
};

const snappy = async (): Promise<typeof import("snappyjs").default> => (await import("snappyjs")).default;

function lz4(): typeof import("lz4-napi") {
  try {
    return nativeRequire()("lz4-napi") as typeof import("lz4-napi");
  } catch (cause) {
    throw new ConfigError(
      "Kafka's lz4 compression needs the native package lz4-napi, which cannot be loaded. " +
        "If this program is a bundle, install lz4-napi beside it.",
      { cause },
    );
  }
}

export function checkCanCompress(compression: Compression): void {
  if (compression !== "zstd" || zstdCompressSync) return;
  throw new ConfigError(
    `compression=zstd needs Node 22.15 or later, and this is ${process.version}. Use lz4, snappy or gzip.`,
  );
}

export async function loadCompressor(compression: Compression): Promise<Compressor | undefined> {
  const codec = COMPRESSIONS.indexOf(compression);
  if (compression === "gzip") return { codec, compress: zlib.gzipSync };
  if (compression === "snappy") return { codec, compress: (await snappy()).compress };
  if (compression === "lz4") return { codec, compress: lz4().compressFrameSync };
  return compression === "zstd" && zstdCompressSync ? { codec, compress: zstdCompressSync } : undefined;
}

/** Throws, before it has taken the memory, if the result would be longer than `limit`. */
export async function decompress(codec: number, bytes: Buffer, limit = MAX_DECOMPRESSED): Promise<Buffer> {
  const compression = COMPRESSIONS[codec];
  try {
    if (compression === "gzip") return await promisify(zlib.gunzip)(bytes, { maxOutputLength: limit });
    if (compression === "snappy") return await fromSnappy(bytes, limit);
    if (compression === "lz4") return fromLz4(bytes, limit);
    if (compression === "zstd") return await fromZstd(bytes, limit);
  } catch (error) {
    if (error instanceof ConfigError) throw error;
    const { code, message } = error as { code?: unknown; message?: string };
    throw new Error(
      error instanceof TooLarge || code === "ERR_BUFFER_TOO_LARGE"
        ? `It decompresses to more than ${limit / 2 ** 20} MiB, which is the limit.`
        : `Its ${compression ?? ""} data is corrupt (${message ?? ""}).`,
      { cause: error },
    );
  }
  throw new Error(`Its compression codec, number ${codec}, is unknown.`);
}

class TooLarge extends Error {}

const XERIAL_MAGIC = Buffer.from("\x82SNAPPY\0", "latin1");
const XERIAL_HEADER = 16;

/** Java writes blocks in the xerial framing. Other clients write one bare block, which Java also reads. */
async function fromSnappy(bytes: Buffer, limit: number): Promise<Buffer> {
  const { uncompress } = await snappy();
  let left = limit;
  const block = (compressed: Buffer): Buffer => {
    let size = 0;
    for (let at = 0, more = true; more && at < 5; more = compressed.readUInt8(at++) > 0x7f)
      size += (compressed.readUInt8(at) & 0x7f) * 128 ** at;
    if ((left -= size) < 0) throw new TooLarge();
    // Three bytes of snappy give 64 at most. The library would allocate whatever the block claims.
    return uncompress(compressed, compressed.length * 22);
  };
  if (!bytes.subarray(0, 8).equals(XERIAL_MAGIC)) return block(bytes);
  const blocks: Buffer[] = [];
  for (let at = XERIAL_HEADER; at < bytes.length;) {
    const end = at + 4 + bytes.readUInt32BE(at);
    blocks.push(block(bytes.subarray(at + 4, end)));
    at = end;
  }
  return Buffer.concat(blocks);
}

function fromLz4(bytes: Buffer, limit: number): Buffer {
  // The library takes no limit. One byte of LZ4 gives 255 at most, so only a large batch needs measuring.
  if (bytes.length * 255 > limit && lz4Size(bytes) > limit) throw new TooLarge();
  return lz4().decompressFrameSync(bytes);
}

/** Adds up the literals and matches of each frame: https://github.com/lz4/lz4/tree/dev/doc */
function lz4Size(bytes: Buffer): number {
  let [at, size] = [0, 0];
  const length = (nibble: number): number => {
    let sum = nibble;
    for (let more = nibble === 15 ? 255 : 0; more === 255; sum += more) more = bytes.readUInt8(at++);
    return sum;
  };
  while (at < bytes.length) {
    if (bytes.readUInt32LE(at) !== 0x184d2204) throw new Error("it is no LZ4 frame");
    const flags = bytes.readUInt8(at + 4);
    at += 7 + (flags & 0x08 ? 8 : 0) + (flags & 0x01 ? 4 : 0); // Content size and dictionary id.
    for (let block = bytes.readInt32LE(at); block !== 0; block = bytes.readInt32LE(at)) {
      const end = (at += 4) + (block & 0x7fffffff);
      if (block < 0) size += end - at; // Stored as it is.
      while (block > 0 && at < end) {
        const token = bytes.readUInt8(at++);
        const literals = length(token >> 4);
        at += literals + 2;
        size += literals + (at <= end ? 4 + length(token & 15) : 0);
      }
      at = end + (flags & 0x10 ? 4 : 0); // Block checksum.
    }
    at += 4 + (flags & 0x04 ? 4 : 0); // End mark and content checksum.
  }
  return size;
}

async function fromZstd(bytes: Buffer, limit: number): Promise<Buffer> {
  const frames = zstdFrames(bytes);
  if (zstdDecompress && frames.count === 1)
    return promisify(zstdDecompress)(bytes, { maxOutputLength: limit });
  // fzstd takes no limit, and allocates what each frame's header asks for.
  if (frames.memory > limit) throw new TooLarge();
  return toBuffer((await import("fzstd")).decompress(bytes));
}

const ZSTD_BLOCK = 128 * 1024;

/** An upper bound on what decoding takes, with each block counted as full (RFC 8878). */
function zstdFrames(bytes: Buffer): { count: number; memory: number } {
  let [at, count, memory] = [0, 0, 0];
  for (; at < bytes.length; count++) {
    if (bytes.readUInt32LE(at) !== 0xfd2fb528) throw new Error("it is no zstd frame");
    const flags = bytes.readUInt8(at + 4);
    const singleSegment = (flags >> 5) & 1;
    const descriptor = bytes.readUInt8(at + 5);
    const window = singleSegment ? 0 : 2 ** (10 + (descriptor >> 3)) * (1 + (descriptor & 7) / 8);
    at += 6 - singleSegment + ((1 << (flags & 3)) >> 1); // Dictionary id.
    const sizeBytes = flags >> 6 ? 1 << (flags >> 6) : singleSegment;
    let declared = 0;
    for (let byte = 0; byte < sizeBytes; byte++) declared += bytes.readUInt8(at++) * 256 ** byte;
    let blocks = 0;
    for (let header = 0; !(header & 1); blocks++) {
      header = bytes.readUIntLE(at, 3);
      if (header >> 3 > ZSTD_BLOCK) throw new Error("a block is too long");
      at += 3 + (((header >> 1) & 3) === 1 ? 1 : header >> 3); // A run-length block has one byte.
    }
    at += flags & 0x04 ? 4 : 0; // Checksum.
    memory += Math.max(window, declared, blocks * ZSTD_BLOCK);
  }
  return { count, memory };
}
