// Parses points in time. `Date.parse` is not suitable: it takes "2" for February 2001 and 30 February for
// March, reads a time with no offset in the machine's zone, and knows only a small part of ISO 8601.
import { parseDuration } from "./duration.js";

export const MOMENTS =
  "a date such as 2026-12-21, a time such as 2026-12-21T09:30:00Z, or an age such as 90s, 15m, 2h or 7d";

const [SECOND, MINUTE, HOUR, DAY] = [1000, 60_000, 3_600_000, 86_400_000];

/** The furthest from 1970 that a Date can be. */
const MAX_TIME = 8.64e15;

const DATE_AND_TIME =
  /^(?<date>[+-]?[\dW-]+)(?:(?:T| +)(?<hour>\d\d)(?::?(?<minute>\d\d)(?::?(?<second>\d\d))?)?(?:[.,](?<fraction>\d+))?)?(?: *\(?(?<utc>Z|UTC|GMT)\)?)?(?: ?(?<offset>[+−-]\d\d(?::?\d\d)?))?$/;

const YEAR = String.raw`(\d{4}|[+-]\d{6})`;
const CALENDAR_DATE = new RegExp(String.raw`^${YEAR}(-?)(\d\d)\2(\d\d)$`);
const ORDINAL_DATE = new RegExp(String.raw`^${YEAR}-?(\d{3})$`);
const WEEK_DATE = new RegExp(String.raw`^${YEAR}-?W(\d\d)(?:-?([1-7]))?$`);
/** A year alone must be a likely one, since "3600" is more probably a duration that lacks its unit. */
const MONTH_OR_YEAR = /^(?:(\d{4})-(\d\d)|(19[7-9]\d|20\d\d))$/;

/** Epoch milliseconds, as in the `time` field of a log line. */
const EPOCH_MILLISECONDS = /^\d{13}$/;

/**
 * A Date, an absolute time, "now", "2h ago" or "in 2h", in milliseconds since 1970; undefined for anything else.
 * A duration alone, such as "2h", is an age.
 */
export function parseMoment(value: unknown, now: number): number | undefined {
  let time = value instanceof Date ? value.getTime() : NaN;
  if (typeof value === "string") {
    const text = value.trim();
    time = EPOCH_MILLISECONDS.test(text) ? Number(text) : (parseTime(text) ?? now + distance(text));
  }
  return Math.abs(time) <= MAX_TIME ? time : undefined;
}

function distance(text: string): number {
  if (/^(?:just )?now$/i.test(text)) return 0;
  const [, ahead, span = "", ago] = /^(in +)?(.*?)( +ago)?$/is.exec(text) ?? [];
  if (ahead && ago) return NaN;
  return (parseDuration(span) ?? NaN) * (ahead ? 1 : -1);
}

/**
 * An ISO 8601 date, or date and time, in milliseconds since 1970: calendar, week or ordinal, in the basic or the
 * extended format. A space may stand for the T, and "UTC" for the Z. With no offset it is in UTC.
 */
export function parseTime(text: string): number | undefined {
  const parts = DATE_AND_TIME.exec(text.trim().toUpperCase())?.groups;
  if (parts === undefined) return undefined;
  const time = startOfDay(parts.date ?? "") + timeOfDay(parts) - offsetOf(parts.offset);
  return Math.abs(time) <= MAX_TIME ? time : undefined;
}

function startOfDay(date: string): number {
  const calendar = CALENDAR_DATE.exec(date);
  if (calendar) return existingDay(Number(calendar[1]), Number(calendar[3]), Number(calendar[4]));
  const ordinal = ORDINAL_DATE.exec(date);
  if (ordinal) {
    const year = Number(ordinal[1]);
    const day = existingDay(year, 1, 1) + (Number(ordinal[2]) - 1) * DAY;
    return new Date(day).getUTCFullYear() === year ? day : NaN;
  }
  const week = WEEK_DATE.exec(date);
  if (week) {
    // Week 1 is the one with 4 January in it, and a week belongs to the year of its Thursday.
    const year = Number(week[1]);
    const fourth = existingDay(year, 1, 4);
    const monday = fourth + ((Number(week[2]) - 1) * 7 - ((new Date(fourth).getUTCDay() + 6) % 7)) * DAY;
    const isInYear = new Date(monday + 3 * DAY).getUTCFullYear() === year;
    return isInYear ? monday + (Number(week[3] ?? 1) - 1) * DAY : NaN;
  }
  const month = MONTH_OR_YEAR.exec(date);
  return month ? existingDay(Number(month[1] ?? month[3]), Number(month[2] ?? 1), 1) : NaN;
}

function existingDay(year: number, month: number, day: number): number {
  // Not `Date.UTC`, which reads the years below 100 as 19xx.
  const date = new Date(0);
  date.setUTCFullYear(year, month - 1, day);
  return date.getUTCMonth() === month - 1 && date.getUTCDate() === day ? date.getTime() : NaN;
}

/** A fraction belongs to the last unit given. 24:00 is the end of the day, and second 60 a leap second. */
function timeOfDay({ hour = "0", minute, second, fraction = "0" }: Partial<Record<string, string>>): number {
  const [hours, minutes, seconds] = [Number(hour), Number(minute ?? 0), Number(second ?? 0)];
  const unit = second ? SECOND : minute ? MINUTE : HOUR;
  const part = Math.floor((Number(fraction.slice(0, 9).padEnd(9, "0")) * unit) / 1e9);
  const time = hours * HOUR + minutes * MINUTE + seconds * SECOND + part;
  return minutes > 59 || seconds > 60 || (hours > 23 && time > DAY) ? NaN : time;
}

function offsetOf(offset = "+00"): number {
  const [hours, minutes] = [Number(offset.slice(1, 3)), Number(offset.slice(3).replace(":", ""))];
  if (hours > 23 || minutes > 59) return NaN;
  return (hours * HOUR + minutes * MINUTE) * (offset.startsWith("+") ? 1 : -1);
}
