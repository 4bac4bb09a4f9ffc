import type { Argument } from "./connection.js";

/** A script blocks Redis while it runs, so each gets only so much to do. */
export const BATCH_COUNT = 500;
export const BATCH_BYTES = 4 * 1024 * 1024;

/** Encodes items as a script's arguments, in order, a bounded batch at a time. */
export function* batches<Item>(
  items: readonly Item[],
  encode: (item: Item) => readonly Argument[],
): Generator<Argument[]> {
  let batch: Argument[] = [];
  let count = 0;
  let bytes = 0;
  for (const item of items) {
    for (const argument of encode(item)) {
      batch.push(argument);
      if (typeof argument !== "number") bytes += argument.length;
    }
    if (++count < BATCH_COUNT && bytes < BATCH_BYTES) continue;
    yield batch;
    batch = [];
    count = bytes = 0;
  }
  if (count > 0) yield batch;
}
