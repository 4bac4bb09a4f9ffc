import { backOff, BROKER_BACK_OFF } from "../../base/back-off.js";
import { atMost } from "../../base/deadline.js";
import { Fifo } from "../../base/fifo.js";
import { NewerFormatError } from "../../base/format-version.js";
import type { Consumer, Receiver, TransportOptions } from "../contract.js";
import { TurnTimer } from "../turn-timer.js";
import { ClaimSize, QUICK_MS } from "./claim-size.js";
import type { Database } from "./database.js";
import { sqlStateOf } from "./explain-error.js";
import { type Held, Lease, type Writes } from "./lease.js";
import { queueLetters } from "./letters.js";
import { sqlArray } from "./rows.js";
import { callExchange, LETTERS_REFUSED, RENEW_BELOW } from "./sql/exchange.js";
import { parseMessages, type StoredMessage } from "./stored-messages.js";
import { Maintenance } from "./maintenance.js";

interface Reply {
  readonly lost?: true;
  /** False if the request changed nothing, and so was not recorded. */
  readonly applied: boolean;
  readonly claimed: readonly number[];
  /** How many messages it took from workers whose leases had run out. */
  readonly takenOver?: number;
  /** There may be messages that have not been admitted yet. */
  readonly more: boolean;
  /** There are messages that another worker could claim at once. */
  readonly left?: boolean;
  readonly dueInMs?: number;
  readonly drained?: boolean;
}

const STATEMENT_TIMEOUT = "57014";
/** After an outage every lease has run out. The other workers get this long to reconnect and renew theirs. */
const RECONNECT_MS = BROKER_BACK_OFF.maxDelay + 1000;

/** Has one request in flight at a time, which stores what was settled, renews the lease and claims more. */
export class PostgresConsumer implements Consumer {
  readonly #db: Database;
  readonly #queue: string;
  readonly #receiver: Receiver;
  readonly #options: TransportOptions;
  readonly #call: string;
  readonly #timer = new TurnTimer(() => void this.#turn());
  readonly #claimSize: ClaimSize;
  readonly #maintenance: Maintenance;
  readonly #unsubscribe: () => void;
  #lease: Lease;
  /** A request that failed, and may or may not have been applied. */
  #unconfirmed: Writes | undefined;
  /** Claimed, but their bodies did not fit in the reply. */
  readonly #unread = new Map<number, Held>();
  /** Claimed and read, but not yet given to the worker. */
  #reserve = new Fifo<readonly [Held, StoredMessage]>();
  /** The lease cannot have run out before this time. */
  #leasedUntil = -Infinity;
  #identity = "";
  #isBusy = false;
  /** A message may have been sent since the last request began, or that request left some unadmitted. */
  #mayHaveWork = true;
  #dueAt = Infinity;
  #askedAt = -Infinity;
  #wokeOthersAt = -Infinity;
  #failures = 0;
  #takeOverFrom: number;
  #drainChecks: ((drained: boolean) => void)[] = [];
  #onEmpty: (() => void) | undefined;
  #state: "open" | "closing" | "ended" = "open";

  constructor(
    db: Database,
    queue: string,
    receiver: Receiver,
    options: TransportOptions,
    afterOutage: boolean,
  ) {
    this.#db = db;
    this.#queue = queue;
    this.#receiver = receiver;
    this.#options = options;
    this.#call = callExchange(db.schema);
    this.#claimSize = new ClaimSize(receiver);
    this.#lease = this.#newLease();
    this.#takeOverFrom = afterOutage ? performance.now() + RECONNECT_MS : 0;
    this.#maintenance = new Maintenance(db, queue, options.log, (error) => this.#fail(error));
    this.#unsubscribe = db.notifications.listen(queue, () => {
      this.#mayHaveWork = true;
      this.#wake();
    });
    receiver.onRoom(() => this.#wake());
    this.#wake();
  }

  get ended(): boolean {
    return this.#state === "ended";
  }

  /** The answer comes from a request that begins after this call, since an earlier one may have missed a send. */
  drained(): Promise<boolean> {
    if (!this.#isTaking() || this.#failures > 0 || this.#lease.size > 0) return Promise.resolve(false);
    this.#wake();
    return new Promise((resolve) => this.#drainChecks.push(resolve));
  }

  async close(ms: number): Promise<void> {
    if (this.#state !== "open") return;
    this.#state = "closing";
    this.#wake();
    await atMost(ms, new Promise<void>((resolve) => (this.#onEmpty = resolve)));
    this.end();
  }

  /** Stops at once. What is still held is taken over as from a dead worker. */
  end(): void {
    this.#state = "ended";
    this.#timer.clear();
    this.#maintenance.stop();
    this.#unsubscribe();
    this.#onEmpty?.();
    for (const answer of this.#drainChecks.splice(0)) answer(false);
    for (const delivery of this.#lease.lose()) this.#receiver.lost(delivery);
  }

  #newLease(): Lease {
    return new Lease(queueLetters(this.#db, this.#queue), () => this.#wake());
  }

  #wake(): void {
    // After a failure the timer is set already, and trying sooner would only spin.
    if (!this.ended && (this.#failures === 0 || this.#isBusy)) this.#timer.soon();
  }

  async #turn(): Promise<void> {
    this.#deliver();
    if (this.#isBusy || this.ended) return;
    if (!this.#isTaking()) this.#returnReserve();
    if (this.#state === "closing") this.#lease.handBack();
    const wait = this.#nextRequestIn();
    if (this.#state === "closing" && this.#lease.size === 0 && !this.#unconfirmed) this.end();
    else if (wait > 0) this.#timer.after(wait);
    else await this.#request();
  }

  async #request(): Promise<void> {
    this.#isBusy = true;
    const drainChecks = this.#drainChecks.splice(0);
    const reply = await this.#exchange().catch((error: unknown) => this.#failed(error));
    for (const answer of drainChecks) answer(reply?.drained === true);
    this.#isBusy = false;
    this.#timer.clear();
    if (this.#state !== "ended")
      this.#timer.after(this.#failures && backOff(BROKER_BACK_OFF, this.#failures));
  }

  #nextRequestIn(): number {
    if (this.#unconfirmed || this.#unread.size > 0 || this.#drainChecks.length > 0) return 0;
    const now = performance.now();
    let at = this.#askedAt + this.#options.lease / 4;
    if (this.#reserve.size > 0) {
      if (now >= this.#leasedUntil) return 0;
      at = this.#claimSize.deliveredAt + QUICK_MS;
      // The worker has slowed down, and others could run these.
      if (now >= at) this.#returnReserve();
    } else if (this.#isTaking() && this.#lease.delivered < this.#receiver.share + this.#receiver.parked) {
      if (this.#mayHaveWork) return 0;
      at = Math.min(at, this.#dueAt, this.#askedAt + this.#db.notifications.pollMs);
    }
    return Math.min(Math.ceil(at - now), this.#lease.nextWriteIn);
  }

  async #exchange(): Promise<Reply | undefined> {
    this.#identity = await this.#db.ready();
    const lease = this.#lease;
    const writes = (this.#unconfirmed ??= lease.nextWrites());
    const mayClaim = this.#isTaking() && this.#unread.size === 0;
    const limit = mayClaim ? this.#claimSize.next(lease, writes, this.#reserve.size) : 0;
    this.#askedAt = performance.now();
    this.#mayHaveWork = false;
    const takeOver = this.#failures === 0 && this.#askedAt >= this.#takeOverFrom;
    const [[json, messages] = ["{}", null]] = await this.#db.query<[string, string | null]>(this.#call, [
      this.#queue,
      ...lease.parameters(writes, this.#options.lease, limit, takeOver),
      sqlArray([...this.#unread.keys()]),
    ]);
    if (this.ended) return undefined;
    this.#unconfirmed = undefined;
    this.#recovered();
    const reply = JSON.parse(json) as Reply;
    if (reply.lost) {
      this.#startAfresh();
      return undefined;
    }
    this.#leasedUntil = this.#askedAt + this.#options.lease * RENEW_BELOW;

    if (writes.letters.length > 0) this.#receiver.trouble("dead-letter write");
    if (reply.applied) {
      const claimed = lease.confirm(writes, reply.claimed, (...settled) =>
        this.#receiver.settled(...settled),
      );
      for (const held of claimed) this.#unread.set(held.id, held);
    }
    this.#receive(messages);
    this.#note(reply);
    this.#deliver();
    return reply;
  }

  #receive(messages: string | null): void {
    for (const [id, message] of parseMessages(messages)) {
      const held = this.#unread.get(id);
      if (!held) continue;
      this.#unread.delete(id);
      if (message) this.#reserve.push([held, message]);
      // Someone has deleted its row. Settling it releases its key.
      else this.#lease.settle(held, { kind: "done" });
    }
  }

  /** A handler may stop the worker, or block it until other workers have taken over the rest of the reserve. */
  #deliver(): void {
    const lease = this.#lease;
    const before = this.#reserve.size;
    while (
      this.#isTaking() &&
      lease.delivered < this.#claimSize.deliverable &&
      performance.now() < this.#leasedUntil
    ) {
      const next = this.#reserve.shift();
      if (!next) break;
      this.#receiver.deliver(lease.deliver(...next, this.#identity));
    }
    if (this.#reserve.size < before) this.#claimSize.deliveredAt = performance.now();
  }

  #returnReserve(): void {
    for (let next = this.#reserve.shift(); next; next = this.#reserve.shift()) {
      this.#lease.settle(next[0], { kind: "back" });
    }
    for (const held of this.#unread.values()) this.#lease.settle(held, { kind: "back" });
    this.#unread.clear();
  }

  #note({ more, left, dueInMs = Infinity, takenOver }: Reply): void {
    const now = performance.now();
    this.#mayHaveWork ||= more;
    this.#dueAt = now + dueInMs;
    if (left && (now - this.#wokeOthersAt > 2 * QUICK_MS || !this.#isTaking())) {
      this.#wokeOthersAt = now;
      this.#db.notifications.notify(this.#queue);
    }
    if (takenOver) {
      const fields = { queue: this.#queue, messages: takenOver };
      this.#options.log.warn(fields, "Took over the messages of a worker whose lease ran out.");
    }
  }

  /** The lease is gone, and other workers may have its messages. */
  #startAfresh(): void {
    const lost = this.#lease.lose();
    this.#lease = this.#newLease();
    this.#reserve = new Fifo();
    this.#unread.clear();
    this.#mayHaveWork = true;
    this.#receiver.trouble("dead-letter write");
    for (const delivery of lost) this.#receiver.lost(delivery);
  }

  #failed(error: unknown): undefined {
    if (this.ended) return;
    this.#mayHaveWork = true;
    if (error instanceof NewerFormatError) {
      this.#fail(error);
    } else if (sqlStateOf(error) === LETTERS_REFUSED) {
      // The request is known not to have been applied, so the next one may differ.
      this.#unconfirmed = undefined;
      this.#recovered();
      this.#lease.lettersRefused();
      this.#receiver.trouble("dead-letter write", error);
    } else {
      this.#failures++;
      if (sqlStateOf(error) === STATEMENT_TIMEOUT) this.#claimSize.timedOut();
      this.#receiver.trouble("connection", error);
    }
  }

  #recovered(): void {
    if (this.#failures === 0) return;
    this.#failures = 0;
    this.#takeOverFrom = performance.now() + RECONNECT_MS;
    this.#receiver.trouble("connection");
  }

  #fail(error: unknown): void {
    this.end();
    this.#receiver.fail(error);
  }

  #isTaking(): boolean {
    return this.#state === "open" && !this.#receiver.stopping.aborted;
  }
}
