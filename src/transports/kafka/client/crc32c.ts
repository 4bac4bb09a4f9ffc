import crc32cInJavaScript from "kafkajs/src/protocol/recordBatch/crc32C/index.js";
import { nativeRequire } from "../../../base/lazy-load.cjs";

let implementation: ((bytes: Buffer) => number) | undefined;

/** Uses the CPU's own instruction. Where the prebuilt module is missing, as in a bundle, JavaScript takes its place. */
export function crc32c(bytes: Buffer): number {
  return (implementation ??= load())(bytes);
}

function load(): (bytes: Buffer) => number {
  try {
    return (nativeRequire()("@node-rs/crc32") as typeof import("@node-rs/crc32")).crc32c;
  } catch {
    return crc32cInJavaScript;
  }
}
