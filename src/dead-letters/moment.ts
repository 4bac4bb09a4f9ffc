export const MOMENTS =
  "a date such as 2026-12-21, a time such as 2026-12-21T09:30:00Z, or an age such as 90s, 15m, 2h or 7d";

const UNITS = { ms: 1, s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000, w: 604_800_000 };
const AGE = /(\d+(?:\.\d+)?)(ms|[smhdw])/g;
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
  if (text !== "" && text.replace(AGE, "") === "") {
    const parts = Array.from(
      text.matchAll(AGE),
      ([, n, unit]) => Number(n) * UNITS[unit as keyof typeof UNITS],
    );
    return parts.reduce((time, part) => time - part, now);
  }
  const [, day, time = "00:00", zone = "Z"] = ISO.exec(text) ?? [];
  if (day === undefined || new Date(day).getUTCDate() !== Number(day.slice(8))) return NaN;
  return Date.parse(`${day}T${time}${zone.toUpperCase().replace(/(\d\d):?(\d\d)/, "$1:$2")}`);
}
