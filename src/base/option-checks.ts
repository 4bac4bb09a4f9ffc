import { inspect } from "node:util";
import { didYouMean } from "./nearest.js";
import { hidePasswords } from "./secrets.js";

/**
 * Returns what is wrong with the option at `path`. JavaScript callers have no compiler, so types are checked
 * at run time.
 */
export type Check = (value: unknown, path: string) => string[];

/** The longest that a timer can wait. */
export const MAX_TIMER = 2 ** 31 - 1;

/** Accepts undefined, and whatever passes `test`. */
export function optional(expected: string, test: (value: unknown) => boolean): Check {
  return (value, path) => {
    if (value === undefined || test(value)) return [];
    const shown = hidePasswords(inspect(value, { depth: -1, maxStringLength: 200 }));
    return [`${path} is ${shown}, but must be ${expected}.`];
  };
}

export function required(check: Check): Check {
  return (value, path) => (value === undefined ? [`${path} is missing.`] : check(value, path));
}

export function wholeNumber(min: number, max = Number.MAX_SAFE_INTEGER): Check {
  const range = max === Number.MAX_SAFE_INTEGER ? `of ${min} or more` : `from ${min} to ${max}`;
  return optional(`a whole number ${range}`, (v) => Number.isInteger(v) && within(v, min, max));
}

export function milliseconds(min: number, max = MAX_TIMER): Check {
  return optional(`a number of milliseconds from ${min} to ${max}`, (v) => within(v, min, max));
}

export function oneOf(...choices: string[]): Check {
  return optional(choices.map((c) => `"${c}"`).join(" or "), (v) => choices.some((c) => c === v));
}

export const aFlag = optional("true or false", (v) => typeof v === "boolean");
export const aFunction = optional("a function", (v) => typeof v === "function");
export const anObject = optional(
  "an object",
  (v) => typeof v === "object" && v !== null && !Array.isArray(v),
);
export const aName = optional("text that is not empty", isName);
export const names = optional("an array of text", (v) => Array.isArray(v) && v.every(isName));
export const anything: Check = () => [];

/** For a field that postroom itself puts on the user's object. It is checked, but never offered as an option. */
export function internal(check: Check = anything): Check {
  return Object.assign((value: unknown, path: string) => check(value, path), { isInternal: true });
}

/** An object with no fields but these. A misspelt option is an error, never silently ignored. */
export function fields(checks: Readonly<Record<string, Check>>): Check {
  const known = Object.entries(checks).flatMap(([name, check]) => ("isInternal" in check ? [] : name));
  return (value, path) => {
    const problems = anObject(value, path || "The options argument");
    if (value === undefined || problems.length > 0) return problems;
    const given = value as Record<string, unknown>;
    const pathOf = (name: string): string => (path ? `${path}.${name}` : name);
    for (const name of Object.keys(given)) {
      if (Object.hasOwn(checks, name)) continue;
      problems.push(
        `${pathOf(name)} is not an option.${didYouMean(name, known) || ` Choose from ${known.join(", ")}.`}`,
      );
    }
    return [
      ...problems,
      ...Object.entries(checks).flatMap(([name, check]) => check(given[name], pathOf(name))),
    ];
  };
}

/** `defaults`, overridden by each field of `given` that is not undefined. */
export function withDefaults<T extends object>(
  defaults: T,
  given: { [K in keyof T]?: T[K] | undefined } = {},
): T {
  return {
    ...defaults,
    ...Object.fromEntries(Object.entries(given).filter(([, value]) => value !== undefined)),
  };
}

export function within(value: unknown, min: number, max: number): boolean {
  return typeof value === "number" && value >= min && value <= max;
}

function isName(value: unknown): boolean {
  return typeof value === "string" && value.trim() !== "";
}
