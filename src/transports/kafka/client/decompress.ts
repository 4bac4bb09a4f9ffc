import { promisify } from "node:util";
import { gunzip } from "node:zlib";
import { toBuffer } from "../../../records/record.js";

/** By the codec's number in a batch's attributes. Each library is loaded when first needed. */
const CODECS: Record<number, (bytes: Buffer) => Promise<Uint8Array | ArrayBuffer>> = {
  1: promisify(gunzip),
  2: async (bytes) => (await import("kafkajs-snappy")).default().decompress(bytes),
  3: async (bytes) => (await import("lz4-napi")).decompressFrameSync(bytes),
  4: async (bytes) => (await import("fzstd")).decompress(bytes),
};

export async function decompress(codec: number, bytes: Buffer): Promise<Buffer> {
  const decode = CODECS[codec];
  if (!decode) throw new Error(`Its compression codec, number ${codec}, is unknown.`);
  const plain = await decode(bytes);
  return plain instanceof ArrayBuffer ? Buffer.from(plain) : toBuffer(plain);
}
