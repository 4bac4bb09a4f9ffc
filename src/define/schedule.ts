import type { MaybeAsync } from "../base/maybe-async.js";
import type { Sendable } from "./context.js";
import { define, type Definition } from "./definition.js";
import type { MessageType } from "./message.js";

interface ScheduleOptions<Payload> {
  /** Names its messages and its stored progress. A schedule with another name is a new one. */
  readonly name: string;
  /** Five fields, or six with seconds first: `"0 3 * * *"` is every day at 03:00. */
  readonly cron: string;
  /** An IANA name, such as "Europe/Oslo". Default: "UTC", whatever the machine's zone is. */
  readonly timezone?: string | undefined;
  /** An input, or a function of the scheduled time. Every worker may call the function, and one result is sent. */
  readonly payload: Payload | ((at: Date) => MaybeAsync<Payload>);
}

export interface ScheduleDefinition extends Definition<"schedule"> {
  readonly types: readonly [MessageType];
  readonly name: string;
  readonly options: ScheduleOptions<unknown>;
}

/**
 * Defines a recurring message. Workers that read the type's queue send one for each time that the pattern
 * names, however many workers run. Its id is `NAME@` and that time in ISO form.
 */
export function schedule<T extends MessageType>(
  type: T,
  options: ScheduleOptions<NoInfer<Sendable<T>>>,
): Definition<"schedule"> {
  const name = (options as Partial<typeof options> | undefined)?.name;
  return define("schedule", { types: [type], name, options });
}
