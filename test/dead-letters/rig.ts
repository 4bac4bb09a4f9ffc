import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { pino } from "pino";
import { createPostroom } from "postroom";
import { onTestFinished } from "vitest";
import { collect } from "../support/wait.js";

/** A new SQLite queue. Each call of the result opens a room on it, as each deployment would. */
export function newQueue(dir = mkdtempSync(join(tmpdir(), "postroom-letters-"))) {
  onTestFinished(() => rmSync(dir, { recursive: true, force: true }));
  return (handlers = undefined, options = {}) => {
    const logger = pino({ level: "silent" });
    const room = createPostroom({
      url: `sqlite:${dir}/q.db`,
      handlers,
      logger,
      retry: { attempts: 1 },
      ...options,
    });
    onTestFinished(() => room.close());
    const dead = room.deadLetters();
    return {
      room,
      dead,
      letters: (selection = {}, view = {}) => collect(dead.list(selection, view)),
      /** Sends the records and handles them. */
      async feed(records) {
        await room.sendRaw(records);
        return room.drain();
      },
    };
  };
}

/** A letter as an export has it. */
export const exported = (id, more = {}) => ({
  version: 1,
  id,
  messageId: `message-${id}`,
  queue: "default",
  type: "Job",
  recordType: "Job",
  key: null,
  reason: "failed",
  cause: "aaaaaaaa",
  step: "work",
  completed: [],
  failures: [],
  error: { name: "Error", message: "It is down.", stack: "" },
  issues: [],
  attempts: 1,
  replays: 0,
  failedAt: "2026-01-01T00:00:00.000Z",
  source: "row 1",
  headers: {},
  body: "{}",
  ...more,
});

export const many = (count, more = () => ({})) =>
  Array.from({ length: count }, (_, n) => exported(`letter-${n}`, { body: `{"n":${n}}`, ...more(n) }));
