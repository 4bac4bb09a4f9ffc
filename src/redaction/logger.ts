// A pino logger that masks a message's secrets in whatever it is given, under any name.
import { isBoxedPrimitive, isDate, isNativeError } from "node:util/types";
import type { ChildLoggerOptions, Logger } from "pino";
import { isContainer } from "../decode/json.js";
import { toText } from "../records/record.js";
import { type Place, rootOf } from "./places.js";
import { HIDDEN, type Redaction } from "./redaction.js";
import { type RedactedRun, redactedPaths, redactionOf } from "./run.js";
import { MASK } from "./secret-index.js";

const MAX_DEPTH = 12;
/**
 * The most objects that one call copies. Objects that share children could otherwise expand exponentially.
 */
const MAX_OBJECTS = 500_000;

/** pino and its serializers look for these names. */
const ERROR_FIELDS = ["name", "message", "stack", "cause"];
const LOGGER_FIELDS = new Set(["err", "msg"]);

/** The child of `parent` that is a step's `ctx.log`. */
export function redactedLogger(
  parent: Logger,
  bindings: { readonly messageId: string },
  run: RedactedRun,
): Logger {
  const redaction = run.batchRedaction ?? redactionOf(run);
  if (!redaction.isActive) return parent.child(bindings);
  const log = parent.child({ ...bindings, messageId: redactionOf(run).id(bindings.messageId) });
  const masker = new ValueMasker(redaction, run);
  for (const level of Object.keys(log.levels.values)) maskLevel(log, level, masker);
  // A child inherits those methods, but bindings are written out when they are given.
  // eslint-disable-next-line @typescript-eslint/unbound-method -- each is applied to its logger
  const { child, setBindings } = log;
  return Object.assign(log, {
    child(this: Logger, more: unknown, options?: ChildLoggerOptions<string>): unknown {
      const prefix = options?.msgPrefix && { ...options, msgPrefix: redaction.text(options.msgPrefix) };
      const made = Reflect.apply(child, this, [masker.fields(more), prefix || options]) as Logger;
      for (const level of Object.keys(options?.customLevels ?? {})) maskLevel(made, level, masker);
      return made;
    },
    setBindings(this: Logger, more: unknown): void {
      Reflect.apply(setBindings, this, [masker.fields(more)]);
    },
  });
}

/** pino assigns these methods anew when a logger or a child gets another level, so the mask is an accessor. */
function maskLevel(log: Logger, level: string, masker: ValueMasker): void {
  const unmasked = Symbol(level);
  type Masking = Logger & Record<typeof unmasked, (...parts: unknown[]) => void>;
  function write(this: Masking, ...parts: unknown[]): void {
    if (!this.isLevelEnabled(level)) return;
    try {
      this[unmasked](...parts.map((part, at) => (at === 0 ? masker.fields(part) : masker.value(part))));
    } catch {
      // A serializer may not cope with a mask where it expects an object or a number.
      this[unmasked](HIDDEN);
    }
  }
  Reflect.set(log, unmasked, Reflect.get(log, level));
  Object.defineProperty(log, level, {
    get: () => write,
    set(this: Masking, method: Masking[typeof unmasked]) {
      this[unmasked] = method;
    },
  });
}

/** Makes masked copies of logged values. It never changes a value, and never throws. */
class ValueMasker {
  readonly #redaction: Redaction;
  readonly #run: RedactedRun;
  readonly #above: unknown[] = [];
  #left = 0;
  #publicFields: ReadonlySet<string> | undefined;

  constructor(redaction: Redaction, run: RedactedRun) {
    this.#redaction = redaction;
    this.#run = run;
  }

  /** The same as `value`, but an object stays an object, as pino needs for bindings and a first argument. */
  fields(value: unknown): unknown {
    const masked = this.value(value);
    return isContainer(value) && !isContainer(masked) ? { value: masked } : masked;
  }

  value(value: unknown): unknown {
    this.#left = MAX_OBJECTS;
    const masked = this.#guarded(value, "");
    return this.#left < 0 ? HIDDEN : masked;
  }

  #guarded(value: unknown, name: string): unknown {
    const depth = this.#above.length;
    try {
      return this.#copy(value, name);
    } catch {
      // Getters, proxies and `toJSON` can throw.
      return HIDDEN;
    } finally {
      if (this.#above.length > depth) this.#above.pop();
    }
  }

  #copy(value: unknown, name: string): unknown {
    const { text } = this.#redaction;
    if (typeof value === "string") return text(value);
    if (typeof value === "boolean")
      return this.#redaction.hides(value) && !this.#isPublic(name) ? MASK : value;
    if (typeof value === "number" || typeof value === "bigint" || typeof value === "symbol") {
      const written = String(value);
      return text(written) === written ? value : MASK;
    }
    if (!isContainer(value)) return value;
    if (this.#redaction.hides(value)) return MASK;
    if (isDate(value)) return value;
    if (ArrayBuffer.isView(value)) {
      const written = toText(new Uint8Array(value.buffer, value.byteOffset, value.byteLength));
      return text(written) === written ? value : MASK;
    }
    if (--this.#left < 0) return HIDDEN;
    if (this.#above.length === MAX_DEPTH || this.#above.includes(value)) return "[too deep]";
    this.#above.push(value);
    if (Array.isArray(value)) return value.map((item) => this.#guarded(item, name));
    if (isBoxedPrimitive(value)) return this.#guarded(value.valueOf(), name);
    if (value instanceof Error || isNativeError(value)) return this.#copyError(value);
    if (typeof value.toJSON === "function")
      return this.#guarded(Reflect.apply(value.toJSON, value, []), name);
    return this.#copyFields(value);
  }

  #copyFields(value: object): Record<string, unknown> {
    const copy: Record<string, unknown> = {};
    for (const name of Object.keys(value)) {
      const masked = this.#redaction.text(name);
      const isKept = masked === name || LOGGER_FIELDS.has(name) || this.#isPublic(name);
      // Assigning to `__proto__` would make no field.
      if (name !== "__proto__") copy[isKept ? name : masked] = this.#guarded(Reflect.get(value, name), name);
    }
    return copy;
  }

  /** pino takes an error's type from its constructor. The real prototype's getters would not work on a copy. */
  #copyError(error: Error): Error {
    const own = ERROR_FIELDS.map((name) => [name, this.#guarded(Reflect.get(error, name), name)] as const);
    const copy = Object.assign(new Error(), this.#copyFields(error), Object.fromEntries(own));
    if (error instanceof AggregateError) Object.assign(copy, { errors: this.#guarded(error.errors, "") });
    return Object.defineProperty(copy, "constructor", { value: error.constructor });
  }

  /**
   * Whether the payload has a field of this name outside the paths. Its name then stays readable although a
   * redacted object has the same key, and so does its boolean, unless a secret boolean has that name too.
   */
  #isPublic(name: string): boolean {
    return (this.#publicFields ??= this.#findPublicFields()).has(name);
  }

  #findPublicFields(): Set<string> {
    const [open, secret] = [new Set<string>(), new Set<string>()];
    let left = MAX_OBJECTS;
    const visit = (value: unknown, place: Place | undefined, name: string, depth: number): void => {
      const here = place?.ends.length === 0 ? place : undefined;
      if (!here && typeof value === "boolean") secret.add(name);
      // A key with digits or punctuation is more likely data than the name of a field.
      else if (here && /^[a-z_]{1,40}\d?$/i.test(name)) open.add(name);
      if (!isContainer(value) || ArrayBuffer.isView(value) || depth === MAX_DEPTH || --left < 0) return;
      if (Array.isArray(value)) value.forEach((item, at) => visit(item, here?.under(at), name, depth + 1));
      else for (const key of Object.keys(value)) visit(value[key], here?.under(key), key, depth + 1);
    };
    visit(this.#run.payload, rootOf(redactedPaths(this.#run, null), false, false), "", 0);
    return new Set(
      left < 0 ? [] : [...open].filter((name) => !secret.has(name) && !this.#redaction.isValue(name)),
    );
  }
}
