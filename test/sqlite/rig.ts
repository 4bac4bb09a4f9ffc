import { DatabaseSync } from "@photostructure/sqlite";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { pino } from "pino";
import { onTestFinished } from "vitest";
import { openSqlite } from "../../src/transports/sqlite/transport.js";
import { until } from "../support/wait.js";

export const DONE = { kind: "done" } as const;

export const record = (body, more = {}) => ({ body, key: null, headers: [], ...more });

export const letter = (id, more = {}) => ({
  ...{ version: 1, id, messageId: id, queue: "q", source: id, type: null, key: null, headers: {}, body: id },
  ...{
    reason: "failed",
    cause: "c",
    step: null,
    completed: [],
    failures: [],
    issues: [],
    attempts: 1,
    replays: 0,
  },
  error: { name: "Error", message: "no", stack: "" },
  failedAt: "2026-01-01T00:00:00.000Z",
  ...more,
});

export function newPath() {
  const dir = mkdtempSync(join(tmpdir(), "postroom-sqlite-"));
  onTestFinished(() => rmSync(dir, { recursive: true, force: true }));
  return join(dir, "queue.db");
}

export function open(path = newPath(), lease = 20_000) {
  const transport = openSqlite(`sqlite:${path}`, { log: pino({ level: "silent" }), lease });
  onTestFinished(() => transport.close());
  return transport;
}

/** A connection like that of an operator's own tool. */
export function connect(path) {
  const connection = new DatabaseSync(path, { timeout: 5000 });
  onTestFinished(() => void (connection.isOpen && connection.close()));
  return connection;
}

/** Consumes "q", and notes all that the transport tells its receiver. */
export async function consume(transport, { concurrency = 8, onDelivery = undefined, parked = () => 0 } = {}) {
  const stop = new AbortController();
  const seen = { deliveries: [], settled: [], lost: [], troubles: [], failures: [] };
  const consumer = await transport.consume("q", {
    concurrency,
    share: concurrency,
    get parked() {
      return parked();
    },
    onRoom() {},
    stopping: stop.signal,
    deliver(delivery) {
      seen.deliveries.push(delivery);
      onDelivery?.(delivery);
    },
    settled: (delivery) => seen.settled.push(delivery),
    lost: (delivery) => seen.lost.push(delivery),
    trouble: (activity, error) => seen.troubles.push([activity, error?.message]),
    fail: (error) => seen.failures.push(error),
  });
  return {
    ...seen,
    consumer,
    bodies: () => seen.deliveries.map(({ record }) => record.body),
    /** Counts from 1. */
    delivery: (n) => until(`delivery ${n} comes`, () => seen.deliveries[n - 1]),
    drained: () => until("the queue is drained", () => consumer.drained()),
    close() {
      stop.abort();
      return consumer.close(5000);
    },
  };
}
