// The types of the API between the server and the page. They ship together, so this is not a public contract.
import type { CauseForecast } from "../dead-letters/forecast.js";
import type { DryRunResult, ReplayResult } from "../dead-letters/options.js";
import type { PayloadView } from "../dead-letters/payload-view.js";
import type { Histogram } from "../dead-letters/search.js";
import type { CauseSummary } from "../dead-letters/summary.js";
import type { RouteDescription } from "../registry/describe-routes.js";
import type { Issue, Letter, Reason } from "../records/letter.js";
import type { WaitingMessage } from "../transports/capabilities.js";
import type { Depth } from "../transports/contract.js";

/** Settings that stay the same while the console runs, except for the queues of `--all`. */
export interface Session {
  /** With its password hidden. */
  readonly url: string;
  readonly queues: readonly string[];
  readonly reveal: boolean;
  readonly readOnly: boolean;
  /** How to call the command line, and the flags that point it where the console points. */
  readonly cli: { readonly program: string; readonly flags: readonly (readonly [string, string])[] };
}

/** What `room.status` gives. It is repeated here so that type-checking the page does not load every transport. */
export interface Status extends Depth {
  readonly queue: string;
  readonly dead: number;
  readonly workers?: number;
  readonly outbox?: number;
  readonly outboxLagMs?: number;
  readonly otherDestinations?: readonly { readonly destination: string; readonly rows: number }[];
}

export interface Depths {
  /** By the server's clock, as `Found.at` is. */
  readonly at: number;
  readonly queues: readonly Status[];
  /** The other queues, whose status could not be read. */
  readonly unreadable: readonly { readonly queue: string; readonly error: string }[];
}

/**
 * A search result. It is a snapshot, so that an action affects exactly the dead letters that were counted.
 */
export interface Found {
  readonly id: string;
  readonly at: number;
  readonly tookMs: number;
  readonly total: number;
  /** The queue's dead letters at that time, matching or not. */
  readonly dead: number;
  readonly oldestId: string | null;
  /** The largest causes, out of `causeCount`. */
  readonly causes: readonly CauseSummary[];
  readonly causeCount: number;
  readonly histogram: Histogram;
}

export interface Row extends Pick<
  Letter,
  "id" | "messageId" | "type" | "key" | "reason" | "step" | "failedAt" | "replays"
> {
  readonly error: string;
}

export interface Page {
  readonly rows: readonly Row[];
  /** Dead letters of this page that were replayed or discarded after the search. */
  readonly gone: number;
}

/** A message that is not yet settled. */
export interface WaitingRow {
  readonly messageId: string;
  readonly type: string | null;
  readonly key: string | null;
  readonly headers: Readonly<Record<string, string>>;
  readonly state: WaitingMessage["state"];
  readonly attempts: number;
  readonly dueAt: string | null;
  /** The throttles that it waits for. */
  readonly throttles: readonly string[];
  /** Without the handlers its `redact` paths are unknown, so it has no `text`. */
  readonly hidden: boolean;
  /** The indented payload if `isJson`, or else the body as text, if it is text. */
  readonly text: string | null;
  readonly isJson: boolean;
  readonly isCut: boolean;
}

export interface WaitingList {
  readonly rows: readonly WaitingRow[];
  readonly hasMore: boolean;
  /** The queue's unsettled messages at that time, matching or not, including those due in the outbox. */
  readonly waiting: number;
}

/** What waits for each throttle. */
export interface Backlogs {
  /** `backlogMs` is the time until the last of them is due, where that is known. */
  readonly throttles: readonly {
    readonly name: string;
    readonly count: number;
    readonly backlogMs: number;
  }[];
  /** The queue was too long to read whole, so there may be more. */
  readonly isPartial: boolean;
}

/** The start of a body. */
export interface Excerpt {
  readonly bytes: number;
  /** Null unless the bytes are text. */
  readonly text: string | null;
  readonly isTextCut: boolean;
  readonly base64: string;
}

export interface Opened {
  readonly letter: Omit<Letter, "body" | "bodyBase64" | "originalBody" | "originalBodyBase64">;
  /** Null if the body holds no JSON, or too much to show. */
  readonly payload: PayloadView | null;
  /** Why the payload cannot be decoded at the moment. */
  readonly unavailable?: string | undefined;
  /** Null for a tombstone. */
  readonly body: Excerpt | null;
  /** The body before the first edit. */
  readonly original: Excerpt | null;
}

export interface Edit {
  readonly patch?: string;
  readonly body?: string;
  readonly restart?: boolean;
}

export type Verdict =
  | { readonly passes: true }
  | {
      readonly passes: false;
      readonly reason: Reason;
      readonly error: string;
      /** `at` is the offset in the edited body. */
      readonly issues: readonly (Issue & { readonly at?: number })[];
    };

export interface JobRequest extends Edit {
  readonly kind: "dry-run" | "replay" | "discard";
  readonly search: string;
  readonly rate?: number;
}

export interface Job {
  readonly id: string;
  readonly kind: JobRequest["kind"];
  readonly queue: string;
  readonly state: "running" | "done" | "stopped" | "failed";
  readonly done: number;
  readonly total: number;
  readonly result?: Partial<DryRunResult & ReplayResult & { readonly discarded: number }>;
  readonly forecast?: readonly CauseForecast[];
  readonly error?: string;
}

export interface Routes {
  readonly routes: readonly RouteDescription[];
  readonly warnings: readonly string[];
}
