import { combinedConfigError } from "../base/config-error.js";
import { clip } from "../base/describe-error.js";
import { type Condition, hasRegex, toTest } from "./condition.js";
import { parseFilter } from "./parse-filter.js";
import { itemsAt, type Test } from "./path.js";
import { timeLimited } from "./time-limit.js";
import { frozenCopy, isDocument, isList, isTooDeep, kindOf, show } from "./values.js";

/** A MongoDB query: dotted paths, each with a value or with operators such as `$gte` and `$in`. */
export interface Filter {
  readonly $and?: readonly Filter[];
  readonly $or?: readonly Filter[];
  readonly $nor?: readonly Filter[];
  readonly [path: string]: unknown;
}

/** The part of a filter that did not match. It quotes the filter and never the value, which may be secret. */
export interface Mismatch {
  /** Empty if the part is about several fields. */
  readonly path: string;
  readonly why: string;
}

export interface CompiledFilter {
  /** The filter as it was given. */
  readonly source: Filter;
  readonly condition: Condition;
  readonly test: Test;
  /** Why the value does not match; undefined if it does. */
  readonly explain: (value: unknown) => string | undefined;
  readonly mismatch: (value: unknown) => Mismatch | undefined;
}

/** Throws a ConfigError that lists everything unknown or ill-typed in the filter. */
export function compileFilter(filter: unknown): CompiledFilter {
  const problems: string[] = [];
  const compiled = tryFilter(filter, problems);
  if (!compiled) throw combinedConfigError("the filter", problems);
  return compiled;
}

/** Like `compileFilter`, but adds to `problems` and returns undefined instead of throwing. */
export function tryFilter(filter: unknown, problems: string[]): CompiledFilter | undefined {
  if (isTooDeep(filter)) {
    problems.push("The filter is nested more than 100 deep, or contains itself.");
    return undefined;
  }
  const source = frozenCopy(filter) as Filter;
  const before = problems.length;
  const condition = parseFilter(source, problems);
  if (problems.length > before) return undefined;

  // Split into clauses lazily, because most filters never have to explain a mismatch.
  let clauses: readonly Clause[] | undefined;
  const limited = hasRegex(condition) ? timeLimited : <T>(search: T): T => search;
  const mismatch = limited((value: unknown) => firstMismatch((clauses ??= clausesOf(source)), value));
  return {
    source,
    condition,
    test: limited(toTest(condition)),
    mismatch,
    explain: (value) => mismatch(value)?.why,
  };
}

/** One of the things that a filter requires. */
interface Clause {
  readonly path: string;
  readonly test: Test;
  readonly why: (value: unknown) => string;
}

function firstMismatch(clauses: readonly Clause[], value: unknown): Mismatch | undefined {
  const clause = clauses.find(({ test }) => !test(value));
  return clause && { path: clause.path, why: clip(clause.why(value), 1000) };
}

function clausesOf(filter: Filter): Clause[] {
  return Object.entries(filter).flatMap(([name, operand]): Clause[] => {
    if (name === "$and") return (operand as Filter[]).flatMap(clausesOf);
    const test = toTest(parseFilter({ [name]: operand }, []));
    if (name === "$or") {
      const choices = (operand as Filter[]).map(clausesOf);
      const whys = (value: unknown): unknown[] => choices.map((each) => firstMismatch(each, value)?.why);
      return [{ path: "", test, why: (value) => `no part of $or holds (${whys(value).join("; ")})` }];
    }
    if (name === "$nor") return [{ path: "", test, why: () => `a part of $nor holds: ${show(operand)}` }];
    const wanted = `${name} does not match ${clip(show(operand), 200)}`;
    return [{ path: name, test, why: (value) => wanted + hint(itemsAt(value, name.split(".")), operand) }];
  });
}

/** Explains the two common surprises: a missing field, and a field of another type, such as "5" against 5. */
function hint(found: readonly unknown[], operand: unknown): string {
  const [value] = found;
  if (found.length !== 1) return "";
  if (value === undefined) return ": it is missing";
  const compared = isDocument(operand)
    ? ["$eq", "$gt", "$gte", "$lt", "$lte", "$in"].flatMap((name) => operand[name] ?? [])
    : [operand].filter((each) => !isList(each));
  const kinds = new Set(compared.map(kindOf));
  if (kinds.size === 0 || kinds.has(kindOf(value)) || value instanceof Date) return "";
  return `: it is ${kindOf(value)}, not ${[...kinds].join(" or ")}`;
}
