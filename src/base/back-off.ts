export interface BackOff {
  /** Milliseconds after the first failure. */
  readonly delay: number;
  readonly factor: number;
  readonly maxDelay: number;
}

/** The back-off for retrying calls to a broker or a database. */
export const BROKER_BACK_OFF: BackOff = { delay: 80, factor: 2, maxDelay: 2000 };

/**
 * Milliseconds to wait after `failures` failures in a row. Jitter only ever adds, so the outage that a policy
 * rides out is at least the sum of its delays.
 */
export function backOff(
  { delay, factor, maxDelay }: BackOff,
  failures: number,
  jitter = Math.random(),
): number {
  if (delay === 0) return 0;
  return Math.round(Math.min(delay * factor ** (failures - 1) * (1 + jitter / 4), maxDelay));
}
