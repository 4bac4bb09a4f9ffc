// A schema fills in a missing field on every validation. If the default is a fresh UUID or the current time,
// each attempt would see another value, so `send` stores the first one. This file finds such fields.
import { isDeepStrictEqual } from "node:util";
import { andThen, type MaybeAsync } from "../base/maybe-async.js";
import type { MessageType } from "../define/message.js";
import type { Bytes } from "../records/record.js";
import { type Container, isContainer, isObject } from "./json.js";
import { type Keys, patternOf, valueAt } from "./paths.js";

/** A field that is in the schema's output but not in its input. */
export interface AddedField {
  readonly keys: Keys;
  readonly value: unknown;
}

/** The fields that validation added, or undefined if there are none. It runs on every send. */
export function addedFields(input: unknown, output: unknown): AddedField[] | undefined {
  if (input === output || !isContainer(input) || !isContainer(output)) return undefined;
  const isList = Array.isArray(output);
  if (Array.isArray(input) !== isList || isOpaque(input) || isOpaque(output)) return undefined;
  let added: AddedField[] | undefined;
  for (const name in output) {
    const [given, value] = [input[name], output[name]];
    if (value === undefined || (given !== undefined && !isContainer(value))) continue;
    const key = isList ? Number(name) : name;
    for (const inner of given === undefined ? [{ keys: [], value }] : (addedFields(given, value) ?? [])) {
      (added ??= []).push({ keys: [key, ...inner.keys], value: inner.value });
    }
  }
  return added;
}

function isOpaque(value: Container): boolean {
  return typeof value.toJSON === "function" || ArrayBuffer.isView(value);
}

/** What earlier sends have shown about an added field, so that most sends need no second validation. */
interface History {
  readonly varies: boolean;
  readonly value: unknown;
  /**
   * How many times the field has been validated twice. A field that a transform computes has a new value in each
   * message, but both validations agree on it. After `TRUSTED_AFTER` agreements it is no longer checked.
   */
  readonly agreements: number;
}

const TRUSTED_AFTER = 8;
const MAX_REMEMBERED = 1000;
const histories = new WeakMap<MessageType, Map<string, History>>();

/** Those of `added` whose value differs from one validation of `body` to the next. */
export function varyingFields(
  type: MessageType,
  added: readonly AddedField[],
  body: Bytes,
  validateAgain: () => MaybeAsync<unknown>,
): MaybeAsync<AddedField[]> {
  const history = histories.get(type) ?? new Map<string, History>();
  histories.set(type, history);
  if (history.size >= MAX_REMEMBERED) history.clear();
  const varying: AddedField[] = [];
  const unsure: AddedField[] = [];
  for (const field of added) {
    const known = history.get(patternOf(field.keys));
    if (known?.varies || isCoarseClock(field.value, body)) varying.push(field);
    else if (!known || (known.agreements < TRUSTED_AFTER && !isDeepStrictEqual(known.value, field.value))) {
      unsure.push(field);
    }
  }
  if (unsure.length === 0) return varying;
  if (unsure.some(({ value }) => holdsTime(value))) awaitNextMillisecond();
  return andThen(validateAgain(), (second) => {
    for (const field of unsure) {
      const pattern = patternOf(field.keys);
      const known = history.get(pattern);
      const varies = !isDeepStrictEqual(field.value, valueAt(second, field.keys));
      if (varies) varying.push(field);
      history.set(pattern, {
        varies: varies || known?.varies === true,
        value: field.value,
        agreements: (known?.agreements ?? 0) + 1,
      });
    }
    return varying;
  });
}

const ISO_DATE = /^\d{4}-\d\d-\d\d/;
const DAY = 86_400_000;

/**
 * Whether a value is the current second or day. Two immediate validations would agree on it, but a later retry
 * would not. If the body contains the same text, the value was more likely computed from another field.
 */
function isCoarseClock(value: unknown, body: Bytes): boolean {
  const isDate = typeof value === "string" && ISO_DATE.test(value) && !value.includes(".");
  if (!isDate && !(typeof value === "number" && value > 1e9)) return false;
  const age = Date.now() - (typeof value === "string" ? Date.parse(value) : value * 1000);
  const isNow = age >= 0 && age < (isDate && value.length === 10 ? DAY : 1100);
  return isNow && typeof body === "string" && !body.includes(String(value));
}

function holdsTime(value: unknown, depth = 4): boolean {
  if (typeof value === "number" || typeof value === "bigint") return value > 1e12;
  if (typeof value === "string") return ISO_DATE.test(value) || /\d{13}/.test(value);
  if (value instanceof Date) return true;
  return depth > 0 && isObject(value) && Object.values(value).some((each) => holdsTime(each, depth - 1));
}

/**
 * Two validations within one millisecond agree on a default made from the clock. This busy-waits, because a send
 * that turned async would lose its place in order. The limit on iterations is for tests that freeze the clock.
 */
function awaitNextMillisecond(): void {
  const start = Date.now();
  for (let spins = 0; spins < 100_000 && Date.now() === start; spins++);
}

/** A copy of `input` that has the field. Only the objects on the way to it are copied. */
export function withField(input: unknown, [key, ...rest]: Keys, value: unknown): unknown {
  if (key === undefined || !isContainer(input)) return value;
  const child = withField(input[key], rest, value);
  return Array.isArray(input)
    ? Object.assign([...(input as unknown[])], { [key]: child })
    : { ...input, [key]: child };
}
