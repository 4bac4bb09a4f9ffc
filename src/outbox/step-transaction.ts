import { atMost } from "../base/deadline.js";
import { ignore } from "../base/maybe-async.js";
import { MAX_TIMER } from "../base/option-checks.js";
import { type Database, dig, Gate, type Session, sqlState, statementError } from "../databases/adapter.js";
import { PermanentError } from "../define/errors.js";
import type { TransactionWork } from "../dispatch/deps.js";
import type { Run } from "../dispatch/run.js";
import { markOf } from "../records/origin.js";
import { withCurrentDelay } from "../sending/outgoing.js";
import type { Addressed } from "../sending/pending-sends.js";
import { isTracing, type SendTrace, traceSend } from "../telemetry/tracing.js";
import { checkQueueName, refusal, sqlArray } from "../transports/postgres/rows.js";
import { KEEP_ALIVE_MS, type Outbox, silenceMs } from "./outbox.js";

export interface InboxSettings {
  /** Milliseconds for which an inbox mark is kept. */
  readonly retention: number;
  readonly lease: number;
}

const XID = "pg_current_xact_id()::text";
/** How many keep-alive ticks the application's pool gets to begin or to end a transaction. */
const POOL_TIMEOUT_TICKS = 30;
/** It goes by the transaction's id, which also finds the right backend behind a pooler. */
const CANCEL = "SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE backend_xid = $1::xid8::xid";
const CANCEL_WAIT_MS = 2000;
/** Errors of COMMIT that say nothing about the step: connection trouble, and a server that shuts down. */
const CONNECTION_LOST = /^(08|57P|25P03)/;

/** One transaction of a step: the marks, the step's own code, its sends, and the commit. */
export class StepTransaction {
  /** The marks were stored or found, so the database works. */
  hasMarked = false;
  readonly #outbox: Outbox;
  readonly #settings: InboxSettings;
  readonly #work: TransactionWork;
  readonly #gate = new Gate();
  readonly #traces: SendTrace[] = [];
  #phase: "opening" | "running" | "committing" | "rolling back" | "abandoned" = "opening";
  #failure: { readonly error: unknown } | undefined;
  #body: Promise<unknown> | undefined;
  #session: Session | undefined;
  #sent: readonly Addressed[] = [];
  #ticks = 0;
  #isPinging = false;
  #isInterrupted = false;
  #xid = "";
  /** Rolls back while the step's code is still running. */
  #interrupt: (reason: Error) => void = ignore;

  constructor(outbox: Outbox, settings: InboxSettings, work: TransactionWork) {
    this.#outbox = outbox;
    this.#settings = settings;
    this.#work = work;
  }

  /** With a `subject`, it first checks that the pool leads to the outbox's database. */
  async run(database: Database, subject: string | undefined): Promise<void> {
    // The step and the schemas of its sends each have one time-out, and as long again if they ignore it.
    const limit = Math.min(4 * this.#work.step.timeout + 60_000, MAX_TIMER);
    let timer: NodeJS.Timeout | undefined;
    try {
      await new Promise((resolve, reject) => {
        timer = setInterval(() => this.#tick(reject), KEEP_ALIVE_MS).unref();
        database
          .transact(this.#gate, limit, (handle, session) => this.#inside(handle, session, subject))
          .then(resolve, reject);
      });
      for (const trace of this.#traces) trace.end();
    } catch (thrown) {
      this.#gate.state = "ended";
      // The step keeps its slot for as long as its code runs.
      await this.#body?.catch(ignore);
      // A library may report its failed ROLLBACK in place of the reason for it.
      const { error } = this.#failure ?? { error: thrown };
      for (const trace of this.#traces) trace.end({ error });
      throw error;
    } finally {
      clearInterval(timer);
      this.#gate.state = "ended";
    }
    const { db } = this.#outbox;
    for (const topic of new Set(this.#sent.map(({ queue }) => this.#outbox.topic(queue))))
      db.notifications.notify(topic);
  }

  /**
   * False for a failure before the step's code ran, and for a COMMIT whose answer was lost. The mark tells the
   * next delivery whether that one took effect.
   */
  isStepsFailure(error: unknown): boolean {
    if (!this.#body) return false;
    if (this.#failure || this.#phase === "running") return true;
    const state = sqlState(error);
    // Prisma gives a conflict or a violated constraint at COMMIT a code of its own.
    if (state === undefined) return /^P20(0\d|34)$/.test(String(dig(error, "code")));
    return !CONNECTION_LOST.test(state);
  }

  async #inside(handle: unknown, session: Session, subject: string | undefined): Promise<void> {
    try {
      if (subject !== undefined) await this.#outbox.verify(session, subject);
      const { xid, unmarked } = await this.#mark(session);
      this.#xid = xid;
      if (this.#phase === "abandoned") throw new Error("The transaction began too late.");
      if (unmarked.length > 0) {
        this.#sent = [...(await this.#call(handle, session, unmarked)).values()].flat();
        this.#enter("committing");
        await this.#finish(session, xid);
      }
      this.#enter("committing");
    } catch (error) {
      this.#enter("rolling back");
      this.#failure = { error };
      if (this.#isInterrupted) await this.#cancelStatement(session);
      throw error;
    }
  }

  /**
   * ROLLBACK would wait behind a statement of the step, and the mark would keep other workers from the message
   * meanwhile. This is awaited so that it cannot hit the ROLLBACK. If it fails, `statement_timeout` still applies.
   */
  async #cancelStatement(session: Session): Promise<void> {
    if (dig(session, "connection", "readyForQuery") === true) return;
    await atMost(CANCEL_WAIT_MS, this.#outbox.db.query(CANCEL, [this.#xid]).catch(ignore));
  }

  async #mark(session: Session): Promise<{ xid: string; unmarked: Run[] }> {
    const { runs, step } = this.#work;
    const { db, destination } = this.#outbox;
    const marks = runs.map((run) => marksOf(run, step.name, destination?.group ?? ""));
    const { retention, lease } = this.#settings;
    // These are digests and numbers. With no parameters, pg can send the statement together with its BEGIN.
    const [row] = await session.run(
      `SELECT ${db.schema}.enter_inbox('${sqlArray([...new Set(marks.flat())])}', ${retention},
         '${silenceMs(lease)}', ${Math.ceil(Math.max(step.timeout, 1000))}) AS reply`,
      [],
    );
    this.hasMarked = true;
    const [xid = "", ...stored] = (row?.reply ?? "").split(" ");
    const fresh = new Set(stored);
    return { xid, unmarked: runs.filter((_, at) => fresh.delete(marks[at]?.[0] ?? "")) };
  }

  #call(handle: unknown, session: Session, unmarked: readonly Run[]): ReturnType<TransactionWork["body"]> {
    const { runs, body } = this.#work;
    this.#phase = "running";
    this.#session = session;
    return new Promise((resolve, reject) => {
      this.#interrupt = reject;
      for (const run of runs) {
        // The items of a batch are parked, and have a listener already.
        const { onAbort } = run;
        const listener = (): void => {
          onAbort?.();
          this.#interruptIfAborted();
        };
        run.onAbort = listener;
      }
      (this.#body = body(handle, unmarked).then(resolve)).catch(reject);
    });
  }

  /**
   * Runs one last statement, unless the driver confirms that the transaction is healthy. It fails if the step
   * swallowed an SQL error, whereas COMMIT would roll back and most libraries would report success.
   */
  async #finish(session: Session, xid: string): Promise<void> {
    if (this.#sent.length === 0 && !this.#gate.mayHaveEnded && session.isInTransaction?.()) return;
    const messages = this.#sent.map(({ queue, record }) => {
      const reason = refusal(record);
      if (reason !== undefined) throw new PermanentError(`ctx.send was refused: ${reason}`);
      const trace = isTracing() ? traceSend(queue, [record]) : undefined;
      if (trace) this.#traces.push(trace);
      return { queue: checkQueueName(queue), record: withCurrentDelay(trace?.records[0] ?? record) };
    });
    const checking =
      messages.length > 0
        ? this.#outbox.insert(session, messages, XID, xid)
        : session.run(`SELECT ${XID} AS xid`, []).then(([row]) => row?.xid === xid);
    const isSame = await checking.catch((error: unknown) => {
      if (sqlState(error) !== "25P02") throw statementError("The step's transaction was rolled back", error);
      throw new Error(
        "An SQL statement of the step failed, and the step went on, so its transaction was rolled back. " +
          "Let the error end the step, or run that statement in a savepoint.",
      );
    });
    if (isSame) return;
    throw new PermanentError(
      "The step ended its transaction with a COMMIT or ROLLBACK of its own, so its writes may be incomplete and " +
        "its sends were not stored. Remove that call: postroom commits when handle returns.",
    );
  }

  #enter(phase: "committing" | "rolling back"): void {
    if (this.#gate.state === "open") this.#gate.state = "ending";
    this.#phase = phase;
    this.#ticks = 0;
  }

  /**
   * Counts timer ticks instead of elapsed time, so that a blocked event loop is not mistaken for a silent
   * server.
   */
  #tick(abandon: (error: Error) => void): void {
    if (this.#phase !== "running") {
      if (++this.#ticks < POOL_TIMEOUT_TICKS) return;
      this.#phase = "abandoned";
      abandon(
        new Error(`The pool gave no answer for ${(POOL_TIMEOUT_TICKS * KEEP_ALIVE_MS) / 1000} seconds`),
      );
      return;
    }
    this.#interruptIfAborted();
    // A connection that is running a statement of the step is not idle.
    if (this.#isPinging || dig(this.#session, "connection", "readyForQuery") === false) return;
    this.#isPinging = true;
    const pinged = (): void => void (this.#isPinging = false);
    this.#session?.run("SELECT 'alive'::text AS state", []).then(pinged, pinged);
  }

  #interruptIfAborted(): void {
    const { runs } = this.#work;
    const reason = runs[0]?.aborted;
    if (!reason || !runs.every(({ aborted }) => aborted)) return;
    this.#isInterrupted = true;
    this.#interrupt(reason);
  }
}

/** The first mark decides whether the step runs. A restart also stores the usual one, against later repeats. */
function marksOf(run: Run, step: string, group: string): string[] {
  const { queue, id, record, origin } = run;
  const effect = { queue, group, step, type: run.wireRoute?.type.name ?? "", id, origin };
  const restart = record.replay?.restartOf;
  return restart === undefined ? [markOf(effect)] : [markOf(effect, restart), markOf(effect)];
}
