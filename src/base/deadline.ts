/** Rejects with `message` if `work` takes longer than `ms`. The work itself is not stopped. */
export async function withDeadline<T>(work: PromiseLike<T>, ms: number, message: string): Promise<T> {
  let timer: NodeJS.Timeout | undefined;
  const expiry = new Promise<never>((_, reject) => {
    timer = setTimeout(() => reject(new Error(message)), ms);
  });
  try {
    return await Promise.race([work, expiry]);
  } finally {
    clearTimeout(timer);
  }
}

/** Waits for `work` to settle, but no longer than `ms`. Its result or error is ignored. */
export async function atMost(ms: number, work: PromiseLike<unknown>): Promise<void> {
  await withDeadline(work, ms, "").catch(() => undefined);
}
