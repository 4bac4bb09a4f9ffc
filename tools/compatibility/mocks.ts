// A program written for 1.0.0 that implements the exported interfaces, as an application's tests do.
// It must compile against 1.0.0 and against every later release, so never edit it to make the check pass.
import { pino } from "pino";
import type { Context, DeadLetters, Letter, Postroom, SendOptions, Worker } from "postroom";
import { createPostroom } from "postroom";
import { createHarness, type Delivery, type Harness } from "postroom/testing";

const totals = { handled: 0, retried: 0, dead: 0, ignored: 0 };
const error = { name: "Error", message: "Declined", stack: "" };

const letter: Letter = {
  ...{ version: 1, id: "a", messageId: "m", queue: "orders", type: "order", key: null, headers: {} },
  ...{ reason: "failed", cause: "c", step: "charge", completed: [], failures: [], error, issues: [] },
  ...{ attempts: 1, replays: 0, failedAt: "2025-01-01T00:00:00Z", source: "row 1", body: "{}" },
};

const worker: Worker = {
  done: Promise.resolve(totals),
  port: undefined,
  reload: async () => {},
  stop: async () => {},
};

const deadLetters: DeadLetters = {
  async *list() {
    yield letter;
  },
  get: async () => letter,
  summary: async () => [
    {
      cause: "c",
      reason: "failed",
      step: null,
      types: [],
      error: "Declined",
      count: 1,
      firstAt: "",
      lastAt: "",
    },
  ],
  replay: async () => ({ replayed: 0, skipped: 0, selected: 0, wouldPass: 0, wouldFail: 0 }),
  discard: async () => ({ discarded: 0 }),
  import: async () => ({ imported: 0 }),
};

export class FakeRoom implements Postroom {
  readonly sent: unknown[] = [];
  send = async (_type: unknown, input: unknown, options?: SendOptions) => {
    this.sent.push(input);
    return options?.id ?? "id";
  };
  sendMany = async () => ({ sent: 0 });
  sendRaw = async () => ({ sent: 0 });
  work = async () => worker;
  drain = async () => totals;
  deadLetters = () => deadLetters;
  status = async () => ({ queue: "orders", waiting: 0, dead: 0 });
  close = async () => {};
}

export const rooms: Postroom[] = [new FakeRoom(), createPostroom()];

/** What a mocking library asks for in place of the result of `createPostroom`. */
export const mocked: ReturnType<typeof createPostroom> = new FakeRoom();

export const context: Context = {
  ...{ id: "m", type: "order", queue: "orders", step: "charge", key: null, attempt: 1, headers: {} },
  log: pino({ enabled: false }),
  signal: new AbortController().signal,
  get: (token) => {
    throw new Error(`No ${token.name}`);
  },
  set: () => {},
  send: async () => "id",
};

const delivery: Delivery = {
  ...{ outcome: "done", reason: null, ran: [], completed: [], errors: [], issues: [], delay: null },
  sent: [{ type: "order", payload: {}, id: "m", queue: "orders", key: null, headers: {}, delay: 0 }],
  retry: async () => delivery,
  replay: async () => delivery,
};

const harness: Harness = {
  deliver: async () => delivery,
  deliverRaw: async () => delivery,
  replace: () => harness,
  close: async () => {},
};

export const harnesses: Harness[] = [harness, createHarness({ handlers: [] })];

/** A new reason would break a program that lists them all. */
export const pagesSomeone: Record<Letter["reason"], boolean> = {
  ...{ malformed: false, "too-large": false, "unknown-type": true, invalid: false },
  ...{ unhandled: true, rejected: false, failed: true, crashed: true },
};
