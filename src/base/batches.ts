export interface BatchLimits {
  readonly count: number;
  readonly bytes: number;
}

/**
 * Splits `items`, in order, into batches within both limits. An item that exceeds the byte limit gets a batch
 * of its own.
 */
export function* batches<T>(
  items: Iterable<T>,
  limits: BatchLimits,
  size: (item: T) => number = () => 0,
): Generator<T[]> {
  let batch: T[] = [];
  let bytes = 0;
  for (const item of items) {
    const itemBytes = size(item);
    if (batch.length === limits.count || (batch.length > 0 && bytes + itemBytes > limits.bytes)) {
      yield batch;
      batch = [];
      bytes = 0;
    }
    batch.push(item);
    bytes += itemBytes;
  }
  if (batch.length > 0) yield batch;
}
