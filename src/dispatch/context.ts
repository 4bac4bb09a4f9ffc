import type { Logger } from "pino";
import { ignore } from "../base/maybe-async.js";
import { warnOnce } from "../base/warn-once.js";
import type { Context } from "../define/context.js";
import { isDefinition } from "../define/definition.js";
import { isAnyMessage, lineage } from "../define/message.js";
import type { ComputedToken, DatabaseToken, ServiceToken, Token } from "../define/tokens.js";
import { withoutOrigin } from "../records/origin.js";
import { headersAsText, toText } from "../records/record.js";
import { redactedLogger } from "../redaction/logger.js";
import type { Step } from "../registry/route.js";
import { type Addressed, PendingSends } from "../sending/pending-sends.js";
import type { Run } from "./run.js";

const NOT_IN_HANDLE =
  "ctx.send works only while a step's handle is running: not in canHandle or a validator, nor after it returned.";

/**
 * The `ctx` of one step, and the pipeline's state for that step. Whatever costs anything is made on first use,
 * and the functions come from getters so that they can be destructured.
 */
export class StepContext implements Context {
  readonly step: string;
  readonly #run: Run;
  readonly #step: Step | undefined;
  #phase: "asking" | "handling" | "over" = "asking";
  /**
   * Most contexts are used only for a `canHandle` that returns false, so the remaining state is allocated
   * lazily.
   */
  #lazy: LazyState | undefined;
  #isTaken = false;

  constructor(run: Run, step: Step | undefined) {
    this.#run = run;
    this.#step = step;
    this.step = step?.name ?? "";
  }

  get id(): string {
    return this.#run.id;
  }

  get type(): string {
    return this.#run.route?.type.name ?? "";
  }

  get queue(): string {
    return this.#run.queue;
  }

  get key(): string | null {
    const { key } = this.#run.record;
    return key === null ? null : toText(key);
  }

  get headers(): Readonly<Record<string, string>> {
    return (this.#run.headers ??= Object.freeze(headersAsText(withoutOrigin(this.#run.record.headers))));
  }

  get attempt(): number {
    return this.#run.attempt;
  }

  get log(): Logger {
    if (this.#state.log) return this.#state.log;
    const { id: messageId, type, step, attempt, queue } = this;
    const bindings = { queue, messageId, type, step, attempt };
    return (this.#state.log = redactedLogger(this.#run.deps.log, bindings, this.#run));
  }

  get signal(): AbortSignal {
    return (this.#state.controller ??= new AbortController()).signal;
  }

  get get(): Context["get"] {
    // The token's type argument is the only record of what its function returns.
    return <T>(token: Token<T>) => this.#valueOf(token) as T;
  }

  get set(): Context["set"] {
    return (token, value) => void (this.#run.values ??= new Map()).set(token, value);
  }

  get send(): Context["send"] {
    return (type, input, options) => {
      if (this.#phase === "handling") return this.#pendingSends().add(type, input, options);
      if (this.#phase === "asking") throw new Error(NOT_IN_HANDLE);
      // This comes from a timer or a forgotten promise, where a throw would end the process.
      this.log.error(`A message was not sent. ${NOT_IN_HANDLE}`);
      const refusal = Promise.reject(new Error(NOT_IN_HANDLE));
      refusal.catch(ignore);
      return refusal;
    };
  }

  // The rest is for the pipeline.

  get run(): Run {
    return this.#run;
  }

  /** The step's `canHandle` has said yes, or it has none. */
  get isTaken(): boolean {
    return this.#isTaken;
  }

  set isTaken(value: boolean) {
    this.#isTaken = value;
  }

  get throttleKey(): string | null {
    return this.#lazy?.throttleKey ?? null;
  }

  set throttleKey(key: string | null) {
    this.#state.throttleKey = key;
  }

  /** The open transaction of the step's database, as its library gave it. */
  get transaction(): unknown {
    return this.#lazy?.transaction;
  }

  set transaction(transaction: unknown) {
    this.#state.transaction = transaction;
  }

  /** The step's result as decided by a commit or a batch. A later abort does not change it. */
  get decided(): LazyState["decided"] {
    return this.#lazy?.decided;
  }

  set decided(result: LazyState["decided"]) {
    this.#state.decided = result;
  }

  get sends(): PendingSends | undefined {
    return this.#lazy?.sends;
  }

  get hasSends(): boolean {
    return this.#lazy?.sends !== undefined && this.#lazy.sends.size > 0;
  }

  /** When the step's time-out was restarted, after a wait that postroom itself caused. */
  get timeoutRestartedAt(): number | undefined {
    return this.#lazy?.timeoutRestartedAt;
  }

  /** `ctx.send` works from here on. */
  open(): void {
    this.#phase = "handling";
  }

  /** For a call that has returned. Throws if that return cannot be trusted. */
  close(): void {
    this.#phase = "over";
    // Code that sees its signal aborted may return early, so returning does not mean success.
    if (this.#run.aborted && !this.#lazy?.decided) throw this.#run.aborted;
    if (this.#lazy?.forcedFailure) throw this.#lazy.forcedFailure.error;
  }

  end(): void {
    this.#phase = "over";
  }

  abort(reason: Error): void {
    (this.#state.controller ??= new AbortController()).abort(reason);
    this.#state.fork?.abort(reason);
  }

  throwIfAborted(): void {
    if (this.#run.aborted) throw this.#run.aborted;
    this.#lazy?.controller?.signal.throwIfAborted();
  }

  /** Makes `error` the step's result, even if a middleware swallows it. */
  forceFailure(error: unknown): unknown {
    this.#state.forcedFailure ??= { error };
    return error;
  }

  /** Stops the step's time-out while it waits for postroom itself. */
  async withTimeoutPaused<T>(wait: Promise<T>): Promise<T> {
    this.#state.timeoutRestartedAt = Infinity;
    try {
      return await wait;
    } finally {
      this.#state.timeoutRestartedAt = performance.now();
    }
  }

  /** The messages sent so far. An async schema or codec is user code too, so the time-out applies. */
  checkSends(): Promise<Addressed[]> {
    return this.#run.deps.watchdog.watch(this.#pendingSends().contents(), this.#timeout, this);
  }

  /** Like `checkSends`, but also clears the messages. */
  async takeSends(): Promise<Addressed[]> {
    const messages = await this.checkSends();
    this.#pendingSends().clear();
    return messages;
  }

  /** A `ctx` for one call of a batch. A call that fails or hangs then leaves no aborted signal and no sends. */
  fork(): StepContext {
    const fork = (this.#state.fork = new StepContext(this.#run, this.#step));
    if (this.sends) fork.#pendingSends().adopt(this.sends, false);
    return fork;
  }

  /** Takes over the sends of a fork whose call succeeded. */
  adopt(fork: StepContext): void {
    if (fork.sends) this.#pendingSends().adopt(fork.sends, true);
  }

  get #state(): LazyState {
    return (this.#lazy ??= {});
  }

  get #timeout(): number {
    return this.#step?.timeout ?? this.#run.registry.settings.timeout;
  }

  #pendingSends(): PendingSends {
    return (this.#state.sends ??= new PendingSends(
      this,
      this.#run.origin,
      this.#run.registry.settings.limits,
      warnOnce(this.#run.deps.log),
    ));
  }

  #valueOf(token: Token): unknown {
    const run = this.#run;
    if (run.values?.has(token)) return run.values.get(token);
    if (isService(token)) return run.deps.services.get(token, this.#timeout, run.registry.provided);
    if (isDatabase(token)) return this.#transactionOf(token);
    if (!isComputed(token)) {
      const given = isDefinition(token) && run.registry.provided.find(token);
      if (given) return given.value;
      throw new Error(
        isDefinition(token)
          ? `The token "${token.name}" (${token.site}) has no value. Fill it with ctx.set, in a middleware.`
          : "ctx.get takes what service(), computed() or token() returns.",
      );
    }
    const own = run.route ? lineage(run.route.type) : [];
    if (!token.types.some((type) => isAnyMessage(type) || own.includes(type))) {
      const types = token.types.map((type) => type.name).join(" or ");
      throw new Error(
        `The computed token at ${token.site} is made from ${types}, but this message is ${this.type}.`,
      );
    }
    const value = token.compute(run.payload, this);
    // A step may start it early and return before it is needed; whoever awaits it still gets the failure.
    if (value instanceof Promise) value.catch(ignore);
    (run.values ??= new Map()).set(token, value);
    return value;
  }

  #transactionOf({ name, site }: DatabaseToken): unknown {
    const isOwn = this.#step?.transaction?.name === name;
    if (isOwn && this.transaction !== undefined) return this.transaction;
    throw new Error(
      `ctx.get of the database "${name}" (${site}) works only in the handle of a step that names it as its ` +
        "transaction. To query outside a transaction, use a service.",
    );
  }
}

interface LazyState {
  log?: Logger;
  controller?: AbortController;
  sends?: PendingSends;
  throttleKey?: string | null;
  transaction?: unknown;
  decided?: "completed" | "failed" | undefined;
  timeoutRestartedAt?: number;
  forcedFailure?: { readonly error: unknown };
  fork?: StepContext;
}

function isDatabase(token: unknown): token is DatabaseToken {
  return isDefinition(token) && token.kind === "database";
}

function isService(token: unknown): token is ServiceToken {
  return isDefinition(token) && token.kind === "service";
}

function isComputed(token: unknown): token is ComputedToken {
  return isDefinition(token) && token.kind === "computed";
}
