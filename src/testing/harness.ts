import { randomUUID } from "node:crypto";
import { isAsyncFunction, isDate } from "node:util/types";
import { type Logger, pino } from "pino";
import { adaptLogger } from "../base/adapt-logger.js";
import { ConfigError, throwIfInvalid } from "../base/config-error.js";
import { aName, anObject, fields, required } from "../base/option-checks.js";
import { type Warn, warnOnce } from "../base/warn-once.js";
import { Refusal } from "../decode/refusal.js";
import type { Limits } from "../decode/settings.js";
import { writeJson } from "../decode/write-json.js";
import type { Sendable, SendOptions } from "../define/context.js";
import { type Definition, isDefinition } from "../define/definition.js";
import type { MessageType } from "../define/message.js";
import type { ServiceToken, Token } from "../define/tokens.js";
import { destination, outgoingRecord } from "../sending/outgoing.js";
import { scheduledMessage } from "../registry/load-schedules.js";
import { Registry } from "../registry/registry.js";
import { Services } from "../dispatch/services.js";
import {
  type Definitions,
  DISPATCH_CHECKS,
  type DispatchOptions,
  dispatchSettings,
} from "../registry/settings.js";
import { Watchdog } from "../dispatch/watchdog.js";
import type { OutgoingRecord, QueueRecord } from "../records/record.js";
import { deliver, type Delivery, dropped, harnessDeps, UniqueIds } from "./delivery.js";

/** Those options of `createPostroom` that decide what becomes of a message. */
export interface HarnessOptions extends DispatchOptions {
  readonly handlers: Definitions;
  /** The queue that messages are read from. Default: "default". */
  readonly queue?: string | undefined;
  /** What `ctx.log` writes to. Default: nothing is logged. */
  readonly logger?: Logger | undefined;
}

interface RawRecord {
  /** Null is a Kafka tombstone. */
  readonly body: string | Uint8Array | null;
  /** Default: the type that the headers or the body name. */
  readonly type?: string | undefined;
  readonly key?: string | null | undefined;
  readonly headers?: Readonly<Record<string, string>> | undefined;
}

/** One worker's dispatcher, with no broker. */
export interface Harness {
  /** Encodes a payload as `send` does and dispatches it once. An invalid payload becomes a dead letter. */
  deliver<T extends MessageType>(
    type: T,
    input: Sendable<T>,
    options?: Omit<SendOptions, "delay" | "at">,
  ): Promise<Delivery>;
  /** Dispatches bytes or text once, unchanged. */
  deliverRaw(record: RawRecord | string | Uint8Array): Promise<Delivery>;
  /** Optional only so that a fake written for 1.0.0 still compiles. What `createHarness` returns always has it. */
  fire?: FullHarness["fire"];
  /** From now on `ctx.get(service)` gives `value`, which is never closed. */
  replace<T>(service: Token<T>, value: NoInfer<T | Awaited<T>>): Harness;
  /** Closes the services that were created, and rejects if one of them cannot be closed. */
  close(): Promise<void>;
}

/** What `createHarness` returns. */
export interface FullHarness extends Harness {
  /**
   * Dispatches the message that a schedule sends at `at`, by default its next time. It takes the schedule or its
   * name.
   */
  fire(schedule: Definition<"schedule"> | string, at?: Date): Promise<Delivery>;
  replace<T>(service: Token<T>, value: NoInfer<T | Awaited<T>>): FullHarness;
}

const checkOptions = fields({
  ...DISPATCH_CHECKS,
  handlers: required(DISPATCH_CHECKS.handlers),
  queue: aName,
  logger: anObject,
});

/**
 * Runs the production dispatcher with no broker and no waiting between attempts. Errors in the definitions
 * reject every delivery, as they would stop a worker.
 */
export function createHarness(options: HarnessOptions): FullHarness {
  throwIfInvalid("the options of createHarness", required(checkOptions)(options, "options"));

  const { handlers, queue: ownQueue = "default", logger } = options;
  const log = logger ? adaptLogger(logger) : pino({ enabled: false });
  const settings = dispatchSettings(options);
  const replacements = new Map<string, unknown>();
  const uniqueIds = new UniqueIds();
  const worker = harnessDeps(
    { log, services: new Services(replacements), watchdog: new Watchdog() },
    uniqueIds,
  );
  let registry: Promise<Registry> | undefined;
  const start = (): Promise<Registry> =>
    (registry ??= Registry.build(handlers, settings, "work").then((built) => {
      for (const warning of built.warnings) log.warn(warning);
      return built;
    }));
  const arrive = async (queue: string, record: QueueRecord): Promise<Delivery> =>
    deliver(await start(), worker, queue, { record, nativeId: randomUUID(), progress: undefined });

  const harness: FullHarness = {
    async deliver(type, input, sendOptions) {
      await start();
      const queue = destination(type, sendOptions, ownQueue);
      const record = await recordOf(type, input, sendOptions, settings.limits, warnOnce(log));
      return uniqueIds.admit(queue, record) ? arrive(queue, record) : dropped();
    },
    async fire(given, at) {
      const { schedules } = await start();
      const found = schedules.find(({ name, definition }) => given === name || given === definition);
      if (!found) {
        const names = schedules.map(({ name }) => `"${name}"`).join(", ") || "none";
        throw new ConfigError(`fire takes a schedule that is in handlers, or its name. Those are: ${names}.`);
      }
      if (at !== undefined && !(isDate(at) && Number.isFinite(at.getTime()))) {
        throw new ConfigError("The time given to fire must be a valid Date.");
      }
      const { id, input } = await scheduledMessage(found, at?.getTime() ?? found.timetable.after(Date.now()));
      return harness.deliver(found.type, input, { id });
    },
    async deliverRaw(given) {
      const raw: RawRecord =
        typeof given === "string" || given instanceof Uint8Array ? { body: given } : given;
      const { body, type, key = null, headers = {} } = raw;
      if (body !== null && typeof body !== "string" && !(body instanceof Uint8Array)) {
        throw new ConfigError(
          "deliverRaw takes text, bytes, or { body } with one of them. For a payload, use deliver.",
        );
      }
      return arrive(ownQueue, { body, type, key, headers: Object.entries(headers) });
    },
    replace(service, value) {
      if (!isService(service)) {
        throw new ConfigError(
          "replace takes a token made by service(). For a database() or a token(), add provide(token, value) to handlers.",
        );
      }
      // eslint-disable-next-line @typescript-eslint/unbound-method -- it is looked at, not called
      replacements.set(service.name, isAsyncFunction(service.create) ? Promise.resolve(value) : value);
      return harness;
    },
    async close() {
      const errors: Error[] = [];
      await worker.services.close((name, cause) => {
        errors.push(new Error(`The service "${name}" could not be closed.`, { cause }));
      });
      worker.watchdog.close();
      if (errors[0]) throw errors[0];
    },
  };
  return harness;
}

/**
 * Builds the record that `send` would write. An invalid payload is encoded anyway, since tests need those
 * too.
 */
async function recordOf(
  type: MessageType,
  input: unknown,
  options: SendOptions | undefined,
  limits: Limits,
  warn: Warn,
): Promise<OutgoingRecord> {
  try {
    return await outgoingRecord(type, input, options, limits, warn);
  } catch (error) {
    if (!(error instanceof Refusal)) throw error;
    const { codec, exact = [] } = type.options;
    const json = codec ? undefined : writeJson(input, exact, limits.depth);
    if (json && json.issues.length > 0) throw error;
    const body = json?.text ?? (await codec?.encode(input)) ?? null;
    const { id, key = null, headers = {} } = options ?? {};
    return { body, type: type.name, id, key, headers: Object.entries(headers) };
  }
}

function isService(token: unknown): token is ServiceToken {
  return isDefinition(token) && token.kind === "service";
}
