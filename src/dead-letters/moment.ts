import { parseDuration } from "../base/duration.js";

export const MOMENTS =
  "a date such as 2026-12-21, a time such as 2026-12-21T09:30:00Z, or an age such as 90s, 15m, 2h or 7d";

const ISO = /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d(?::\d\d(?:\.\d{1,9})?)?) ?(Z|[+-]\d\d:?\d\d)?)?$/i;

/** The furthest from 1970 that a Date can be. */
const MAX_TIME = 8.64e15;

/**
 * Milliseconds since 1970, or undefined. `Date.parse` alone will not do: it takes "2" for February 2001 and
 * 30 February for March, and a selection would then hold letters that nobody meant.
 */
export function parseMoment(value: unknown, now: number): number | undefined {
  const time =
    value instanceof Date ? value.getTime() : typeof value === "string" ? parse(value.trim(), now) : NaN;
  return Math.abs(time) <= MAX_TIME ? time : undefined;
}

function parse(text: string, now: number): number {
  const age = parseDuration(text);
  if (age !== undefined) return now - age;
  const [, day, time = "00:00", zone = "Z"] = ISO.exec(text) ?? [];
  if (day === undefined || new Date(day).getUTCDate() !== Number(day.slice(8))) return NaN;
  return Date.parse(`${day}T${time}${zone.toUpperCase().replace(/(\d\d):?(\d\d)/, "$1:$2")}`);
}
