import { parseTime } from "../base/moment.js";

/** Anything that a path can step into by name. */
export function isDocument(value: unknown): value is Readonly<Record<string, unknown>> {
  return typeof value === "object" && value !== null && !Array.isArray(value) && !(value instanceof Date);
}

/** An object literal, as opposed to a Map, a promise or an instance of some other class. */
export function isPlainObject(value: unknown): value is Readonly<Record<string, unknown>> {
  if (!isDocument(value)) return false;
  const prototype: unknown = Object.getPrototypeOf(value);
  return prototype === null || Object.getPrototypeOf(prototype) === null;
}

export function isList(value: unknown): value is readonly unknown[] {
  return Array.isArray(value);
}

export function isNumeric(value: unknown): value is number | bigint {
  return typeof value === "number" || typeof value === "bigint";
}

/** Operands come from rules and are compared with every message, so each is parsed once. */
const instants = new Map<string, number>();
const MAX_INSTANTS = 10_000;

/**
 * The instant that an operand names, or NaN. JSON has no dates, so ISO 8601 text counts. With no offset it is in
 * UTC, so that a rule means the same on every machine.
 */
export function instantOf(operand: unknown): number {
  if (operand instanceof Date) return operand.getTime();
  if (typeof operand !== "string") return NaN;
  let instant = instants.get(operand);
  if (instant === undefined) {
    if (instants.size >= MAX_INSTANTS) instants.clear();
    instants.set(operand, (instant = parseTime(operand) ?? NaN));
  }
  return instant;
}

/** Negative, zero or positive as `value` is below, at or above `operand`; NaN if their kinds differ. */
export function compare(value: unknown, operand: unknown): number {
  if (isNumeric(value)) return isNumeric(operand) ? order(value, operand) : NaN;
  if (typeof value === "string") return typeof operand === "string" ? order(value, operand) : NaN;
  if (typeof value === "boolean") return typeof operand === "boolean" ? order(value, operand) : NaN;
  if (value === null || value === undefined) return operand === null ? 0 : NaN;
  return value instanceof Date ? value.getTime() - instantOf(operand) : NaN;
}

function order<T>(left: T, right: T): number {
  if (left < right) return -1;
  if (left > right) return 1;
  return left >= right ? 0 : NaN;
}

/** Deep equality. The order of an object's fields is ignored, since a schema may change it. */
export function equals(value: unknown, operand: unknown): boolean {
  if (value === operand) return true;
  if (isList(operand)) {
    return (
      isList(value) && value.length === operand.length && operand.every((item, at) => equals(value[at], item))
    );
  }
  if (!isDocument(operand)) return compare(value, operand) === 0;
  if (!isDocument(value)) return false;
  const names = Object.keys(value).filter((name) => value[name] !== undefined);
  return (
    names.length === Object.keys(operand).length &&
    names.every((name) => Object.hasOwn(operand, name) && equals(value[name], operand[name]))
  );
}

/** A Map key that two scalars share only if they are equal; undefined for arrays and objects. */
export function keyOf(value: unknown): unknown {
  if (value === null || value === undefined) return null;
  if (typeof value === "bigint") return compare(value, Number(value)) === 0 ? Number(value) : value;
  if (typeof value !== "object") return value;
  // A Date's key is its time as a bigint. That cannot collide with a bigint value, because small bigints were
  // turned into numbers above.
  return value instanceof Date && !Number.isNaN(value.getTime()) ? BigInt(value.getTime()) : undefined;
}

/** The keys of every value that equals a scalar `operand`. */
export function keysOf(operand: unknown): unknown[] {
  const instant = typeof operand === "string" ? instantOf(operand) : NaN;
  return Number.isNaN(instant) ? [keyOf(operand)] : [operand, keyOf(new Date(instant))];
}

/** Describes the type of a value without revealing its content. */
export function kindOf(value: unknown): string {
  if (value === undefined) return "missing";
  if (value === null) return "null";
  if (isNumeric(value)) return "a number";
  if (typeof value === "string") return "text";
  if (isList(value)) return "an array";
  if (value instanceof Date) return "a date";
  return typeof value === "object" ? "an object" : `a ${typeof value}`;
}

/** Part of a filter, written as its author would. It must not be cyclic. */
export function show(value: unknown): string {
  if (isList(value)) return `[${value.map(show).join(", ")}]`;
  if (typeof value === "string" || value instanceof Date) return JSON.stringify(value);
  if (!isPlainObject(value)) return String(value);
  const fields = Object.entries(value).map(([name, field]) => `${JSON.stringify(name)}: ${show(field)}`);
  return `{${fields.join(", ")}}`;
}

const MAX_DEPTH = 100;

/** Whether data nests too deeply to be walked by recursion, as cyclic data does. */
export function isTooDeep(value: unknown, depth = 0): boolean {
  if (!isList(value) && !isPlainObject(value)) return false;
  return depth >= MAX_DEPTH || Object.values(value).some((inner) => isTooDeep(inner, depth + 1));
}

/** A deep, frozen copy. Instances of classes are shared, not copied. */
export function frozenCopy(value: unknown): unknown {
  if (isList(value)) return Object.freeze(Array.from(value, frozenCopy));
  if (!isPlainObject(value)) return value;
  const fields = Object.entries(value).map(([name, field]) => [name, frozenCopy(field)] as const);
  return Object.freeze(Object.fromEntries(fields));
}
