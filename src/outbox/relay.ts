import { backOff, BROKER_BACK_OFF } from "../base/back-off.js";
import { ConfigError } from "../base/config-error.js";
import { errorMessage } from "../base/describe-error.js";
import { NewerFormatError } from "../base/format-version.js";
import type { Letter } from "../records/letter.js";
import type { QueueRecord } from "../records/record.js";
import { prune } from "../transports/postgres/maintenance.js";
import { forward, type RelayDeps } from "./forward.js";
import { type Backlog, readBacklogs } from "./rows.js";

/** How long to wait before retrying a queue that another relay is working on. */
const YIELD_MS = 100;
const MAINTENANCE_MS = 15_000;
const REMIND_MS = 300_000;
/** Queues that are moved at once. Each takes a connection and a batch's worth of memory. */
const CONCURRENT_QUEUES = 4;
const RELEASE_ROWS = 2000;

const READING = "reading the outbox";
const RELAYING = "relaying from the outbox";

/** What one run of a relay has done. */
export interface RelayTotals {
  /** Messages that the broker has taken. */
  relayed: number;
  /** Messages that the broker has rejected permanently, and that are now dead letters. */
  rejected: number;
}

/** The worker or the relay process that a relay runs in. None of these throws. */
export interface RelayHost {
  readonly stopping: AbortSignal;
  /** With no error, the activity works again. With no queue, it is about the database. */
  trouble(queue: string | undefined, activity: string, error?: unknown): void;
  fail(error: unknown): void;
  /** Called once the dead letter is stored. */
  rejected(letter: Letter): void;
  /** The paths to mask in a record, where there are handlers to ask. */
  readonly redact?: (queue: string, record: QueueRecord) => readonly string[];
}

/** A queue that may have rows. */
interface Lane {
  /** No row that the last snapshot shows, and that is not in the running batch, has a lower id. */
  from: number;
  notBefore: number;
  failures: number;
  running: Promise<void> | undefined;
  /** What its last batch failed with. */
  error: unknown;
}

/**
 * Moves the outbox rows of one destination to its broker.
 *
 * Ids commit out of order, so there is no cursor. Each poll asks for the rows that the previous poll's
 * snapshot did not show, and moves each queue's position back to the lowest of them. Queues then proceed
 * independently.
 */
export class Relay {
  readonly totals: RelayTotals = { relayed: 0, rejected: 0 };
  readonly #deps: RelayDeps;
  readonly #host: RelayHost;
  readonly #lanes = new Map<string, Lane>();
  #snapshot = "";
  /**
   * The next poll starts from the head of each queue, as after a failover, which can reset the ids to lower
   * values.
   */
  #rescan = true;
  #lookAt = 0;
  /** When the first row that is set aside is due. */
  #releaseAt = Infinity;
  #wake: (() => void) | undefined;
  #elsewhere = new Map<string, number>();
  #pruning: Promise<void> | undefined;

  constructor(deps: RelayDeps, host: RelayHost) {
    this.#deps = deps;
    this.#host = host;
  }

  /**
   * Resolves once it has stopped and its last batches have ended. `onStart` is called after the first poll,
   * whether or not the database answered. An error that retrying cannot fix goes to the host's `fail` before
   * that.
   */
  async run(onStart: () => void): Promise<void> {
    const { outbox } = this.#deps;
    const { stopping } = this.#host;
    const unsubscribe = outbox.db.notifications.listen(outbox.topic(""), () => this.#lookSoon());
    stopping.addEventListener("abort", () => this.#wake?.());
    let [failures, maintenanceAt, hasLooked] = [0, 0, false];
    while (!stopping.aborted) {
      if (performance.now() >= this.#lookAt) {
        this.#lookAt = performance.now() + outbox.db.notifications.pollMs;
        try {
          await this.#look();
          if (performance.now() >= maintenanceAt) {
            maintenanceAt = performance.now() + MAINTENANCE_MS;
            const maintenance = this.#maintenance(!hasLooked);
            if (!hasLooked) await maintenance;
          }
          [failures, hasLooked] = [0, true];
          this.#host.trouble(undefined, READING);
        } catch (error) {
          this.#rescan = true;
          this.#lookAt = performance.now() + backOff(BROKER_BACK_OFF, ++failures);
          if (error instanceof NewerFormatError || (error instanceof ConfigError && !hasLooked))
            this.#host.fail(error);
          else this.#host.trouble(undefined, READING, error);
        }
        onStart();
      }
      await this.#pause(Math.min(this.#lookAt, this.#startBatches()));
    }
    onStart();
    unsubscribe();
    await Promise.all(Array.from(this.#lanes.values(), async ({ running }) => running));
  }

  /** True if no due row is left, of any queue. A drain must end, so a queue that is set up wrongly fails the host. */
  async drained(): Promise<boolean> {
    const lanes = [...this.#lanes.values()];
    const stuck = lanes.find(({ error }) => error instanceof ConfigError);
    if (stuck && lanes.every(({ error }) => error instanceof ConfigError)) this.#host.fail(stuck.error);
    if (lanes.length > 0 || this.#pruning) return false;
    const { outbox, destination } = this.#deps;
    const isLeft = (await readBacklogs(outbox.db)).some((each) => each.destination === destination.name);
    this.#rescan ||= isLeft;
    if (isLeft) this.#lookSoon();
    return !isLeft;
  }

  #lookSoon(): void {
    this.#lookAt = 0;
    this.#wake?.();
  }

  async #pause(until: number): Promise<void> {
    const ms = until - performance.now();
    if (ms <= 0 || this.#host.stopping.aborted) return;
    let timer: NodeJS.Timeout | undefined;
    await new Promise<void>((resolve) => {
      this.#wake = resolve;
      timer = setTimeout(resolve, ms);
    });
    clearTimeout(timer);
  }

  async #look(): Promise<void> {
    const { outbox, destination } = this.#deps;
    const { schema } = outbox.db;
    if (performance.now() >= this.#releaseAt) await this.#release();
    const seen = this.#rescan ? null : this.#snapshot;
    this.#rescan = false;
    const nextDue = destination.hasTimers
      ? "NULL"
      : `(SELECT extract(epoch FROM min(due_at) - clock_timestamp()) * 1000 FROM ${schema}.outbox_delayed WHERE destination = $1)`;
    const [[snapshot, arrivals, dueIn] = []] = await outbox.db.query(
      `SELECT pg_current_snapshot(),
         (SELECT json_agg(json_build_array(queue, id)) FROM ${schema}.outbox_arrivals($1, $2)), ${nextDue}`,
      [destination.name, seen],
    );
    // A lower transaction id than before means that this is another server.
    if (seen && Number(snapshot?.split(":")[1]) < Number(seen.split(":")[1])) this.#rescan = true;
    this.#snapshot = snapshot ?? "";
    const found = new Map(JSON.parse(arrivals ?? "[]") as [string, number][]);
    // A queue that cannot be relayed never reads its rows, and would not notice that someone has removed them.
    for (const [queue, { running }] of seen === null ? this.#lanes : []) {
      if (running || found.has(queue)) continue;
      this.#lanes.delete(queue);
      this.#host.trouble(queue, RELAYING);
    }
    for (const [queue, id] of found) {
      const lane = this.#lanes.get(queue);
      if (lane) lane.from = Math.min(lane.from, id);
      else
        this.#lanes.set(queue, { from: id, notBefore: 0, failures: 0, running: undefined, error: undefined });
    }
    this.#releaseAt = dueIn ? performance.now() + Math.max(Number(dueIn), 2) : Infinity;
    this.#lookAt = Math.min(this.#lookAt, this.#releaseAt);
  }

  /** Puts rows that were set aside back in the outbox, in the order in which they fell due. */
  async #release(): Promise<void> {
    const { outbox, destination } = this.#deps;
    const { schema } = outbox.db;
    // Another relay may be releasing the same rows. At a stricter level than READ COMMITTED that would be an error.
    await outbox.db.transaction((session) =>
      session.query(
        `WITH due AS (
           DELETE FROM ${schema}.outbox_delayed WHERE ctid = ANY (ARRAY(
             SELECT ctid FROM ${schema}.outbox_delayed WHERE destination = $1 AND due_at <= now()
             ORDER BY due_at, id LIMIT ${RELEASE_ROWS} FOR UPDATE SKIP LOCKED
           )) RETURNING *
         ) INSERT INTO ${schema}.outbox (sent_at, destination, queue, fields, body)
           SELECT due_at, destination, queue, fields, body FROM due ORDER BY due_at, id`,
        [destination.name],
      ),
    );
  }

  /** Returns the time at which the next paused queue may continue. */
  #startBatches(): number {
    const lanes = [...this.#lanes];
    let running = lanes.filter(([, lane]) => lane.running !== undefined).length;
    let next = Infinity;
    for (const [queue, lane] of lanes) {
      if (lane.running || running >= CONCURRENT_QUEUES || this.#host.stopping.aborted) continue;
      if (lane.notBefore > performance.now()) {
        next = Math.min(next, lane.notBefore);
        continue;
      }
      running++;
      lane.running = this.#move(queue, lane);
    }
    return next;
  }

  async #move(queue: string, lane: Lane): Promise<void> {
    const { from } = lane;
    let next: number | undefined = from;
    lane.from = Infinity;
    try {
      const moved = await forward(this.#deps, { queue, from, snapshot: this.#snapshot }, this.#host.redact);
      [lane.failures, lane.error] = [0, undefined];
      this.#host.trouble(queue, RELAYING);
      if (moved) {
        next = moved.next;
        this.totals.relayed += moved.relayed;
        this.totals.rejected += moved.letters.length;
        for (const letter of moved.letters) this.#host.rejected(letter);
        if (moved.hasDelayed) this.#lookAt = 0;
      } else {
        lane.notBefore = performance.now() + YIELD_MS;
      }
    } catch (error) {
      lane.error = error;
      lane.notBefore = performance.now() + backOff(BROKER_BACK_OFF, ++lane.failures);
      if (error instanceof NewerFormatError) this.#host.fail(error);
      else this.#host.trouble(queue, RELAYING, error);
    }
    lane.from = Math.min(lane.from, next ?? Infinity);
    lane.running = undefined;
    // It goes to the back, so that a long backlog cannot starve other queues.
    this.#lanes.delete(queue);
    if (lane.from < Infinity) this.#lanes.set(queue, lane);
    this.#wake?.();
  }

  /** Never rejects. */
  async #maintenance(isFirst: boolean): Promise<void> {
    const { outbox, destination, log } = this.#deps;
    const { db } = outbox;
    try {
      const backlogs = await readBacklogs(db);
      const own = backlogs.filter((each) => each.destination === destination.name);
      this.#reportElsewhere(
        backlogs.filter((each) => !own.includes(each)),
        isFirst,
      );
      if (!isFirst) {
        this.#rescan = true;
        await db.checkAgain();
      }
      // It begins with the first round, since a relay that only drains may see no other.
      this.#pruning ??= this.#pruneUniqueIds(own).finally(() => (this.#pruning = undefined));
    } catch (error) {
      if (error instanceof NewerFormatError) this.#host.fail(error);
      log.debug(`The outbox's maintenance failed, and will be tried again: ${errorMessage(error)}`);
    }
  }

  /**
   * An id stays for the rows that wait, and for five minutes more, for transactions that are still open. A failure
   * is left for the next time.
   */
  async #pruneUniqueIds(backlogs: readonly Backlog[]): Promise<void> {
    const { outbox, destination } = this.#deps;
    const keepMs = backlogs.reduce((most, { lagMs }) => Math.max(most, lagMs), 0) + 300_000;
    const expired = "destination = $1 AND expires < now() - $2::float8 * interval '1 ms'";
    for (let isBehind = true; isBehind && !this.#host.stopping.aborted;) {
      isBehind = await prune(outbox.db, "outbox_unique", expired, [destination.name, keepMs]).catch(
        () => false,
      );
    }
  }

  /** Another service's relay may be about to take its rows, so after start-up only those that stay are reported. */
  #reportElsewhere(backlogs: readonly Backlog[], isFirst: boolean): void {
    const { log, destination: own } = this.#deps;
    const now = performance.now();
    const reported = this.#elsewhere;
    this.#elsewhere = new Map();
    for (const { destination, queue, rows, lagMs } of backlogs) {
      if (!isFirst && lagMs < MAINTENANCE_MS) continue;
      const name = JSON.stringify([destination, queue]);
      const last = reported.get(name) ?? -Infinity;
      this.#elsewhere.set(name, now - last < REMIND_MS ? last : now);
      if (now - last < REMIND_MS) continue;
      log.warn(
        { destination, queue, rows, lagMs },
        `The outbox holds rows for another destination, ${destination}, and this relay serves ${own.name}. Run a ` +
          "relay for that broker. If both are one broker, give every outbox URL the same destination parameter.",
      );
    }
  }
}
