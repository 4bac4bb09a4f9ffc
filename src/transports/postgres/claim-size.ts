import type { Receiver } from "../contract.js";
import type { Lease, Writes } from "./lease.js";
import { BATCH } from "./rows.js";

/** Settlements that come within this time of a delivery show that the handlers are quick. */
export const QUICK_MS = 50;
/** After a statement has timed out, the largest claim doubles again at this interval. */
const REGROW_MS = 2000;

/** Decides how many messages a consumer claims with each request, and how many the worker may have. */
export class ClaimSize {
  readonly #receiver: Receiver;
  /** How many more than its share the worker may be given, because they end quickly. */
  #ahead = 0;
  /** The parked and postponed messages, as counted for the last claim. */
  #passed = 0;
  #last = 0;
  #ceiling: number = BATCH.count;
  #regrowAt: number | undefined;
  /** When the worker was last given a message. */
  deliveredAt = -Infinity;

  constructor(receiver: Receiver) {
    this.#receiver = receiver;
  }

  /** The most unsettled deliveries that the worker may have now. */
  get deliverable(): number {
    const { share, parked } = this.#receiver;
    return share + Math.min(this.#ahead, share) + parked;
  }

  /** For the request that stores `writes`. `reserved` messages are claimed already, but not delivered. */
  next(lease: Lease, { settled }: Writes, reserved: number): number {
    const { share, parked } = this.#receiver;
    const now = performance.now();
    // Claiming ahead halves the requests of quick work. Slow work is left for other workers to share.
    const isQuick = now - this.deliveredAt < QUICK_MS;
    this.#ahead = isQuick ? Math.min(settled.filter(({ delivery }) => delivery).length, share) : 0;
    // Parked and postponed messages take no slot. While most messages are such, each claim is twice the size
    // of the last.
    const passed = lease.postponed + parked - this.#passed;
    this.#passed += passed;
    const extra = passed >= share ? Math.min(2 * passed, BATCH.count / 2) : 0;
    const leaving = settled.filter(({ delivery, postponed }) => delivery && !postponed).length;
    const room = this.deliverable - (lease.delivered - leaving) - reserved;
    if (now > (this.#regrowAt ??= now + REGROW_MS)) {
      this.#ceiling = Math.min(2 * this.#ceiling, BATCH.count);
      this.#regrowAt = undefined;
    }
    return (this.#last = Math.max(0, Math.min(room + extra, this.#ceiling)));
  }

  /** A claim that cannot finish within `statement_timeout` would otherwise be tried for ever. */
  timedOut(): void {
    this.#ceiling = Math.max(1, this.#last >> 1);
    this.#regrowAt = undefined;
  }
}
