let total = 0;

/** The milliseconds for which synchronous transports have blocked this thread so far, as for disk syncs. */
export function blockedTime(): number {
  return total;
}

/** Calls `work`, and adds its duration to `blockedTime`, so that a worker does not take it for a slow handler's. */
export function blocking<T>(work: () => T): T {
  const start = performance.now();
  try {
    return work();
  } finally {
    total += performance.now() - start;
  }
}
