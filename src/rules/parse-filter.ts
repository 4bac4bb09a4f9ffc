import { ConfigError } from "../base/config-error.js";
import { didYouMean } from "../base/nearest.js";
import type { Comparison, Condition } from "./condition.js";
import type { Path } from "./path.js";
import { compileRegex } from "./regex.js";
import { isList, isNumeric, isPlainObject, kindOf } from "./values.js";

type Fields = Readonly<Record<string, unknown>>;

export const JUNCTIONS = ["$and", "$or", "$nor"];
export const OPERATORS =
  "$eq $ne $gt $gte $lt $lte $in $nin $exists $regex $options $size $all $elemMatch $not".split(" ");

const not = (part: Condition): Condition => ({ kind: "not", part });
const NEVER: Condition = { kind: "or", parts: [] };

function join(kind: "and" | "or", parts: readonly Condition[]): Condition {
  return parts.length === 1 && parts[0] ? parts[0] : { kind, parts };
}

/** Validates and parses a filter. The result must not be used if anything was added to `problems`. */
export function parseFilter(filter: unknown, problems: string[]): Condition {
  return new FilterParser(problems).filter(filter, "A filter");
}

class FilterParser {
  readonly #problems: string[];

  constructor(problems: string[]) {
    this.#problems = problems;
  }

  filter(filter: unknown, subject: string): Condition {
    if (!isPlainObject(filter)) {
      return this.#report(
        [],
        `${subject} must be an object, such as {"status": "open"}, but is ${described(filter)}.`,
      );
    }
    const parts = Object.entries(filter).map(([name, operand]) =>
      name.startsWith("$") ? this.#junction(name, operand) : this.#field(name, operand),
    );
    return join("and", parts);
  }

  #junction(name: string, operand: unknown): Condition {
    if (OPERATORS.includes(name)) {
      const instead = name === "$not" ? ' To negate a whole filter, use {"$nor": [filter]}.' : "";
      return this.#report([], `${name} belongs under a field, as in {"field": {"${name}": …}}.${instead}`);
    }
    if (!JUNCTIONS.includes(name)) return this.#unknown([], name, JUNCTIONS);
    if (!isList(operand) || operand.length === 0) {
      return this.#report([], `${name} takes an array of one or more filters.`);
    }
    const parts = operand.map((part) => this.filter(part, `Each item of ${name}`));
    return name === "$nor" ? not(join("or", parts)) : join(name === "$and" ? "and" : "or", parts);
  }

  #field(name: string, operand: unknown): Condition {
    const path = name.split(".");
    if (path.includes("")) return this.#report([], `The path "${name}" has an empty part.`);
    return hasOperator(operand) ? this.#operators(path, operand) : this.#oneOf(path, [operand]);
  }

  /** `at` is the path shown in errors. Under $elemMatch, `path` is empty. */
  #operators(at: Path, operators: Fields, path = at): Condition {
    const names = Object.keys(operators).filter((name) => name !== "$options" || !("$regex" in operators));
    return join(
      "and",
      names.map((name) => this.#operator(at, path, name, operators)),
    );
  }

  #operator(at: Path, path: Path, name: string, operators: Fields): Condition {
    const operand = operators[name];
    const takes = (what: string): Condition =>
      this.#report(at, `${name} takes ${what}, but its value is ${described(operand)}.`);
    switch (name) {
      case "$eq":
        return this.#oneOf(at, [operand], path);
      case "$ne":
        return not(this.#oneOf(at, [operand], path));
      case "$in":
        return isList(operand) ? this.#oneOf(at, operand, path) : takes("an array");
      case "$nin":
        return isList(operand) ? not(this.#oneOf(at, operand, path)) : takes("an array");
      case "$gt":
      case "$gte":
      case "$lt":
      case "$lte":
        if (!isScalar(operand)) return takes("a number, text, a date or a boolean");
        return { kind: "compare", path, operator: name satisfies Comparison, bound: operand };
      case "$exists":
        if (typeof operand !== "boolean" && operand !== 0 && operand !== 1) return takes("true or false");
        return operand ? { kind: "exists", path } : not({ kind: "exists", path });
      case "$size":
        if (typeof operand !== "number" || !Number.isInteger(operand) || operand < 0) {
          return takes("a whole number from 0");
        }
        return { kind: "size", path, size: operand };
      case "$regex":
        if (typeof operand !== "string" && !(operand instanceof RegExp)) return takes("a pattern as text");
        return this.#regex(at, path, operand, operators.$options);
      case "$options":
        return this.#report(at, "$options needs a $regex beside it.");
      case "$all":
        return isList(operand) ? this.#all(at, path, operand) : takes("an array");
      case "$elemMatch":
        return isPlainObject(operand) ? this.#item(at, path, operand) : takes("a filter");
      case "$not":
        if (operand instanceof RegExp) return not(this.#regex(at, path, operand));
        return hasOperator(operand)
          ? not(this.#operators(at, operand, path))
          : takes('operators, such as {"$gt": 5}');
      default:
        return this.#misplaced(at, name);
    }
  }

  #misplaced(at: Path, name: string): Condition {
    if (JUNCTIONS.includes(name)) {
      return this.#report(at, `${name} joins whole filters, as in {"${name}": [{"a": 1}, {"b": 2}]}.`);
    }
    if (name.startsWith("$")) return this.#unknown(at, name, OPERATORS);
    const hint = didYouMean(`$${name}`, OPERATORS) || " Name a nested field by a dotted path.";
    return this.#report(at, `"${name}" is listed among operators but is not one.${hint}`);
  }

  #oneOf(at: Path, operands: readonly unknown[], path = at): Condition {
    const values = operands.filter((operand) => !(operand instanceof RegExp));
    for (const value of values) this.#checkValue(at, value);
    const patterns = operands.filter((operand) => operand instanceof RegExp);
    const parts = patterns.map((pattern) => this.#regex(at, path, pattern));
    return join("or", values.length > 0 ? [{ kind: "in", path, values }, ...parts] : parts);
  }

  #checkValue(at: Path, value: unknown): void {
    if (hasOperator(value)) {
      this.#report(
        at,
        'An operator inside a value would be compared as data. Use a dotted path, as in {"a.b": {"$gt": 5}}, or $elemMatch.',
      );
    } else if (isList(value) || isPlainObject(value)) {
      for (const inner of Object.values(value)) this.#checkValue(at, inner);
    } else if (!isScalar(value)) {
      this.#report(
        at,
        `A value to compare with must be JSON, a bigint or a date, but is ${described(value)}.`,
      );
    }
  }

  #all(at: Path, path: Path, operands: readonly unknown[]): Condition {
    const parts = operands.map((operand) =>
      hasOperator(operand) && Object.keys(operand).join() === "$elemMatch"
        ? this.#operators(at, operand, path)
        : this.#oneOf(at, [operand], path),
    );
    return parts.length === 0 ? NEVER : join("and", parts);
  }

  #item(at: Path, path: Path, filter: Fields): Condition {
    return Object.keys(filter).some((name) => name.startsWith("$") && !JUNCTIONS.includes(name))
      ? { kind: "item", path, of: "value", item: this.#operators(at, filter, []) }
      : { kind: "item", path, of: "fields", item: this.filter(filter, "$elemMatch") };
  }

  #regex(at: Path, path: Path, pattern: string | RegExp, options: unknown = ""): Condition {
    if (typeof options !== "string") return this.#report(at, '$options takes text, such as "i".');
    try {
      return { kind: "regex", path, matches: compileRegex(pattern, options) };
    } catch (error) {
      if (error instanceof ConfigError) return this.#report(at, error.message);
      throw error;
    }
  }

  #unknown(at: Path, name: string, choices: readonly string[]): Condition {
    const hint = didYouMean(name, choices);
    return this.#report(
      at,
      `Unknown operator "${name}".${hint} The operators here are ${choices.join(" ")}.`,
    );
  }

  #report(at: Path, text: string): Condition {
    this.#problems.push(at.length === 0 ? text : `At "${at.join(".")}": ${text}`);
    return NEVER;
  }
}

function hasOperator(value: unknown): value is Fields {
  return isPlainObject(value) && Object.keys(value).some((name) => name.startsWith("$"));
}

function isScalar(value: unknown): boolean {
  if (isNumeric(value) || value instanceof Date) return !Number.isNaN(Number(value));
  return value === null || typeof value === "string" || typeof value === "boolean";
}

function described(value: unknown): string {
  if (value === undefined || typeof value === "number") return String(value);
  if (value instanceof Date) return isScalar(value) ? "a date" : "an invalid date";
  const kind = kindOf(value);
  return kind === "an object" && !isPlainObject(value) ? "an instance of a class" : kind;
}
