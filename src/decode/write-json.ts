import type { Issue } from "../records/letter.js";
import { type Container, EXACT_INTEGERS, isContainer } from "./json.js";
import { descend, endsHere, type Paths, splitPaths } from "./paths.js";
import { Refusal } from "./refusal.js";

const NUMBER = /^-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][+-]?\d+)?$/;

/**
 * `JSON.stringify`, except that a bigint becomes an integer and text at an `exact` path a number, and that
 * whatever it would change or drop is an issue. Only a field that is undefined is left out.
 */
export function writeJson(
  value: unknown,
  exact: readonly string[],
  depth: number,
): { text: string; issues: readonly Issue[] } {
  // A cycle ends at this depth too, and soon, because the first value that is not plain ends the search.
  if (exact.length === 0 && isPlain(value, Math.min(depth, 32))) {
    return { text: JSON.stringify(value), issues: [] };
  }
  const writer = new Writer(depth);
  return { text: writer.write(value, splitPaths(exact)), issues: writer.issues };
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
  readonly #depth: number;
  readonly #path: (string | number)[] = [];
  readonly #open = new Set<object>();

  constructor(depth: number) {
    this.#depth = depth;
  }

  write(given: unknown, exact: Paths): string {
    if (given instanceof Date && Number.isNaN(given.getTime())) return this.#refuse("an invalid Date");
    if (ArrayBuffer.isView(given)) return this.#refuse("bytes; send base64 text, or give the type a codec");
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
        return this.#refuse("undefined; use null");
      default:
        return this.#refuse(`a ${typeof value}`);
    }
  }

  #number(value: number): string {
    if (!Number.isFinite(value)) return this.#refuse(String(value));
    // Written out in full, it would be read back as a bigint.
    if (Math.abs(value) > EXACT_INTEGERS) return value.toExponential();
    return Object.is(value, -0) ? "-0" : String(value);
  }

  #container(value: Container, exact: Paths): string {
    const kind = Object.prototype.toString.call(value).slice("[object ".length, -1);
    if (kind !== "Object" && kind !== "Array") return this.#refuse(`a ${kind}; use a plain object or array`);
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
          .filter(([, each]) => each !== undefined)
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

  #refuse(what: string): string {
    this.issues.push({ path: this.#path.join("."), message: `JSON cannot hold ${what}` });
    return "null";
  }
}

function hasToJson(value: unknown): value is { toJSON(key: string): unknown } {
  return isContainer(value) && typeof value.toJSON === "function";
}
