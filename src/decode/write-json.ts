import type { Issue } from "../records/letter.js";
import { type Container, EXACT_INTEGERS, isContainer } from "./json.js";
import { descend, endsHere, type Keys, type Paths, splitPaths } from "./paths.js";
import { Refusal } from "./refusal.js";

const NUMBER = /^-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][+-]?\d+)?$/;

/** A value that JSON can carry, but only by changing its type. */
export interface Change {
  readonly keys: Keys;
  readonly kind: "Date" | "bigint" | "instance" | "undefined";
}

export interface Written {
  readonly text: string;
  /** Values that JSON cannot carry at all. */
  readonly issues: readonly Issue[];
  /** Only the "thorough" mode is guaranteed to list the fields that are undefined. */
  readonly changes: readonly Change[];
}

const NONE = Object.freeze([]);

/**
 * `JSON.stringify`, except that a bigint becomes an integer and text at an `exact` path a number, and that
 * whatever it would corrupt or drop is an issue. Only a field that is undefined is left out. The "display" mode
 * also writes a readable stand-in for each value that is an issue, such as base64 for bytes.
 */
export function writeJson(
  value: unknown,
  exact: readonly string[],
  depth: number,
  mode: "fast" | "thorough" | "display" = "fast",
): Written {
  // The depth limit also stops at a cycle. It does so quickly, because the first value that is not plain ends the
  // search.
  if (mode !== "thorough" && exact.length === 0 && isPlain(value, Math.min(depth, 32))) {
    return { text: JSON.stringify(value), issues: NONE, changes: NONE };
  }
  const writer = new Writer(depth, mode === "display");
  return { text: writer.write(value, splitPaths(exact)), issues: writer.issues, changes: writer.changes };
}

/** Whether `JSON.stringify` is sure to write what `Writer` would. */
function isPlain(value: unknown, depth: number): boolean {
  if (typeof value === "string" || typeof value === "boolean" || value === null) return true;
  if (typeof value === "number") return Math.abs(value) <= EXACT_INTEGERS && !Object.is(value, -0);
  if (!isContainer(value) || depth === 0 || typeof value.toJSON === "function") return false;
  if (Array.isArray(value)) {
    for (const element of value as unknown[]) if (!isPlain(element, depth - 1)) return false;
    return true;
  }
  if (Object.getPrototypeOf(value) !== Object.prototype) return false;
  for (const key in value) if (value[key] !== undefined && !isPlain(value[key], depth - 1)) return false;
  return true;
}

class Writer {
  readonly issues: Issue[] = [];
  readonly changes: Change[] = [];
  readonly #depth: number;
  readonly #display: boolean;
  readonly #path: (string | number)[] = [];
  readonly #open = new Set<object>();

  constructor(depth: number, display: boolean) {
    this.#depth = depth;
    this.#display = display;
  }

  write(given: unknown, exact: Paths): string {
    if (given instanceof Date && Number.isNaN(given.getTime())) return this.#refuse("an invalid Date");
    if (ArrayBuffer.isView(given)) {
      const bytes = Buffer.from(given.buffer, given.byteOffset, given.byteLength);
      return this.#refuse(
        "bytes; send base64 text, or give the type a codec",
        () => `"${bytes.toString("base64")}"`,
      );
    }
    const kind = changeOf(given);
    if (kind !== undefined) this.changes.push({ keys: [...this.#path], kind });
    const value = hasToJson(given) ? given.toJSON(String(this.#path.at(-1) ?? "")) : given;
    switch (typeof value) {
      case "string":
        return endsHere(exact) && NUMBER.test(value) ? value : JSON.stringify(value);
      case "number":
        return this.#number(value);
      case "bigint":
      case "boolean":
        return String(value);
      case "object":
        return value === null ? "null" : this.#container(value as Container, exact);
      case "undefined":
        return this.#refuse("undefined; use null, and have the schema accept null");
      default:
        return this.#refuse(`a ${typeof value}; send data, such as its name, and have the schema take that`);
    }
  }

  #number(value: number): string {
    if (!Number.isFinite(value))
      return this.#refuse(
        `${value}; send null or text and have the schema take that, or give the type a codec`,
        () => `"${value}"`,
      );
    // Written out in full, it would be read back as a bigint.
    if (Math.abs(value) > EXACT_INTEGERS) return value.toExponential();
    return Object.is(value, -0) ? "-0" : String(value);
  }

  #container(value: Container, exact: Paths): string {
    const kind = Object.prototype.toString.call(value).slice("[object ".length, -1);
    if (kind !== "Object" && kind !== "Array") {
      const remedy =
        "use a plain object, an array or text and have the schema take that, or give the type a codec";
      const entries = value instanceof Map || value instanceof Set ? [...value] : undefined;
      return this.#refuse(`${/^[AEIO]/.test(kind) ? "an" : "a"} ${kind}; ${remedy}`, () =>
        entries ? this.#container(entries as unknown as Container, []) : "null",
      );
    }
    if (this.#open.has(value)) return this.#refuse("a value that contains itself");
    if (this.#open.size >= this.#depth) {
      throw new Refusal(
        "too-large",
        `The payload nests more than ${this.#depth} levels deep (limits.depth).`,
      );
    }
    this.#open.add(value);
    const text = Array.isArray(value)
      ? `[${Array.from(value as unknown[], (each, at) => this.#child(each, at, exact)).join(",")}]`
      : `{${Object.entries(value)
          .filter(([key, each]) => {
            if (each === undefined) this.changes.push({ keys: [...this.#path, key], kind: "undefined" });
            return each !== undefined;
          })
          .map(([key, each]) => `${JSON.stringify(key)}:${this.#child(each, key, exact)}`)
          .join(",")}}`;
    this.#open.delete(value);
    return text;
  }

  #child(value: unknown, key: string | number, exact: Paths): string {
    this.#path.push(key);
    const text = this.write(value, exact.length === 0 ? exact : descend(exact, key));
    this.#path.pop();
    return text;
  }

  #refuse(what: string, standIn?: () => string): string {
    this.issues.push({ path: this.#path.join("."), message: `JSON cannot hold ${what}` });
    return this.#display && standIn ? standIn() : "null";
  }
}

function changeOf(value: unknown): Change["kind"] | undefined {
  if (typeof value === "bigint") return "bigint";
  if (!isContainer(value) || Array.isArray(value)) return undefined;
  if (value instanceof Date) return "Date";
  const prototype: unknown = Object.getPrototypeOf(value);
  return hasToJson(value) || (prototype !== null && prototype !== Object.prototype) ? "instance" : undefined;
}

function hasToJson(value: unknown): value is { toJSON(key: string): unknown } {
  return isContainer(value) && typeof value.toJSON === "function";
}
