import type { Logger } from "pino";
import { ignore } from "../base/maybe-async.js";
import type { Context } from "../define/context.js";
import { isDefinition } from "../define/definition.js";
import { isAnyMessage, lineage } from "../define/message.js";
import type { ComputedToken, ServiceToken, Token } from "../define/tokens.js";
import { headersAsText, toText } from "../records/record.js";
import { PendingSends } from "../sending/pending-sends.js";
import type { Run } from "./run.js";

/**
 * The `ctx` of one step. Whatever costs anything is made on first use, and the functions come from getters
 * so that they can be destructured.
 */
export class StepContext implements Context {
  readonly step: string;
  readonly #run: Run;
  #log: Logger | undefined;
  #controller: AbortController | undefined;
  #sends: PendingSends | undefined;
  #maySend = false;

  constructor(run: Run, step: string) {
    this.#run = run;
    this.step = step;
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
    return (this.#run.headers ??= Object.freeze(headersAsText(this.#run.record.headers)));
  }

  get attempt(): number {
    return this.#run.attempt;
  }

  get log(): Logger {
    if (this.#log) return this.#log;
    const { id: messageId, type, step, attempt, queue } = this;
    const { log, guardLog } = this.#run.deps;
    const child = log.child({ queue, messageId, type, step, attempt });
    return (this.#log = guardLog?.(child, this.#run) ?? child);
  }

  get signal(): AbortSignal {
    return (this.#controller ??= new AbortController()).signal;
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
      if (!this.#maySend) {
        throw new Error(
          "ctx.send works only while a step's handle is running: not in canHandle or a validator, nor after it returned.",
        );
      }
      return (this.#sends ??= new PendingSends(this, this.#run.registry.settings.limits)).add(
        type,
        input,
        options,
      );
    };
  }

  abort(reason: Error): void {
    (this.#controller ??= new AbortController()).abort(reason);
  }

  openSends(): void {
    this.#maySend = true;
  }

  get sends(): PendingSends | undefined {
    return this.#sends;
  }

  closeSends(): void {
    this.#maySend = false;
  }

  #valueOf(token: Token): unknown {
    const run = this.#run;
    if (run.values?.has(token)) return run.values.get(token);
    if (isService(token)) return run.deps.services.get(token);
    if (!isComputed(token)) {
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
}

function isService(token: unknown): token is ServiceToken {
  return isDefinition(token) && token.kind === "service";
}

function isComputed(token: unknown): token is ComputedToken {
  return isDefinition(token) && token.kind === "computed";
}
