/** What one transaction takes on. It blocks the event loop and every other writer, so it is kept short. */
export const BATCH_ROWS = 2048;
export const BATCH_BYTES = 8 * 2 ** 20;

/** Splits `items` into runs within both bounds. An item that is too large for any run is alone in its own. */
export function* batches<T>(
  items: readonly T[],
  size: (item: T) => number = () => 0,
  mostBytes = BATCH_BYTES,
): Generator<T[]> {
  let batch: T[] = [];
  let bytes = 0;
  for (const item of items) {
    const itemBytes = size(item);
    if (batch.length === BATCH_ROWS || (batch.length > 0 && bytes + itemBytes > mostBytes)) {
      yield batch;
      batch = [];
      bytes = 0;
    }
    batch.push(item);
    bytes += itemBytes;
  }
  if (batch.length > 0) yield batch;
}
