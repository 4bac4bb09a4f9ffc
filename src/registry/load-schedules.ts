import type { Cron } from "croner";
import { errorMessage } from "../base/describe-error.js";
import { aName, anything, fields, required } from "../base/option-checks.js";
import { encodePayload } from "../decode/encode.js";
import type { Limits } from "../decode/settings.js";
import { isAnyMessage, type MessageType } from "../define/message.js";
import type { ScheduleDefinition } from "../define/schedule.js";
import { isMessageType } from "./catalog.js";

/** The times that a cron pattern names in a time zone, in epoch milliseconds. */
export class Timetable {
  readonly cron: string;
  readonly timezone: string;
  readonly #pattern: Cron;

  private constructor(cron: string, timezone: string, pattern: Cron) {
    this.cron = cron;
    this.timezone = timezone;
    this.#pattern = pattern;
  }

  /** Rejects with what is wrong with the pattern or the zone. */
  static async parse(cron: string, timezone: string): Promise<Timetable> {
    const { Cron } = await import("croner");
    if (!isTimeZone(timezone)) {
      throw new Error(`timezone is "${timezone}", but must be an IANA name such as "Europe/Oslo".`);
    }
    try {
      // croner would also take a date, or a seventh field for the year.
      if (!/^(@\w+|[^\s:]+(\s+[^\s:]+){4,5})$/.test(cron.trim()))
        throw new Error("it must have five or six fields");
      // By default only a pattern with a single time of day would run once in a repeated or skipped hour.
      const pattern = new Cron(cron.trim(), { timezone, fixedTimeRule: "no-wildcard" });
      const timetable = new Timetable(cron, timezone, pattern);
      if (timetable.after(Date.now()) === Infinity) throw new Error("no date matches it");
      return timetable;
    } catch (error) {
      const reason = errorMessage(error).replace(/^Cron\w*: |\.$/g, "");
      throw new Error(
        `cron is "${cron}", which cannot be used: ${reason}. ` +
          'The fields are [second] minute hour day month weekday, as in "0 3 * * *".',
        { cause: error },
      );
    }
  }

  /** The first time that is later than `time`, or Infinity. */
  after(time: number): number {
    return this.#pattern.nextRun(new Date(time))?.getTime() ?? Infinity;
  }

  has(time: number): boolean {
    return this.after(time - 1) === time;
  }

  /** The last time that is later than `from` and not later than `to`. It bisects, as a year can hold millions. */
  latest(from: number, to: number): number | undefined {
    let found: number | undefined;
    for (let [low, high] = [from, to]; low < high;) {
      const middle = Math.floor((low + high) / 2);
      const next = this.after(middle);
      if (next <= to) low = found = next;
      else high = middle;
    }
    return found;
  }
}

/** A schedule whose options have been checked. */
export interface Schedule {
  readonly definition: ScheduleDefinition;
  readonly name: string;
  readonly type: MessageType;
  readonly timetable: Timetable;
}

const checkOptions = required(
  fields({ name: required(aName), cron: required(aName), timezone: aName, payload: required(anything) }),
);

/** Returns the schedules that are valid, and adds what is wrong with the others to `problems`. */
export async function loadSchedules(
  definitions: readonly ScheduleDefinition[],
  limits: Limits,
  problems: string[],
): Promise<Schedule[]> {
  const schedules: Schedule[] = [];
  for (const definition of definitions) {
    const { name, site, options } = definition;
    const [type] = definition.types;
    const own = checkOptions(options, "options").map((problem) => problem.replace(/^options\./, ""));
    const report = (prefix: string) => (error: unknown) => void own.push(prefix + errorMessage(error));
    if (!isMessageType(type) || isAnyMessage(type)) {
      own.push("its first argument must be one message type. Is an import missing or circular?");
    }
    if (own.length === 0) {
      const timetable = await Timetable.parse(options.cron, options.timezone ?? "UTC").catch(report(""));
      if (timetable) schedules.push({ definition, name, type, timetable });
      await checkFixedPayload(definition, limits).catch(report("its payload cannot be sent. "));
      const first = definitions.find((other) => other.name === name);
      if (first !== definition)
        own.push(`the schedule at ${first?.site ?? ""} has the same name. Rename one.`);
    }
    const subject = typeof name === "string" ? `schedule "${name}"` : "schedule";
    problems.push(...own.map((problem) => `The ${subject} (${site}): ${problem}`));
  }
  return schedules;
}

/** The id and the input of the message that a schedule sends for the time `at`. */
export async function scheduledMessage(
  { name, definition }: Schedule,
  at: number,
): Promise<{ id: string; input: unknown }> {
  const { payload } = definition.options;
  const input =
    typeof payload === "function" ? await (payload as (at: Date) => unknown)(new Date(at)) : payload;
  return { id: `${name}@${new Date(at).toISOString()}`, input };
}

async function checkFixedPayload({ types, options }: ScheduleDefinition, limits: Limits): Promise<void> {
  if (typeof options.payload !== "function") await encodePayload(types[0], options.payload, limits);
}

function isTimeZone(timeZone: string): boolean {
  try {
    new Intl.DateTimeFormat("en", { timeZone });
    return true;
  } catch {
    return false;
  }
}
