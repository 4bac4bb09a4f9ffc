// Plants secrets, drives each way out, and searches all that comes out. Each test also checks that its way
// out has quoted the payload or the id, so that it fails if masking is removed there.
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { context, propagation, trace } from "@opentelemetry/api";
import { InMemorySpanExporter, NodeTracerProvider, SimpleSpanProcessor } from "@opentelemetry/sdk-trace-node";
import { pino } from "pino";
import { createPostroom } from "postroom";
import { beforeAll, describe, expect, test } from "vitest";
import { fileCleanUp } from "../console/scene.js";
import { project, ROOT, runCli, startCli } from "../support/cli.js";
import { collect, until } from "../support/wait.js";
import { CASES, leaksIn, OPEN_VALUE, SEED } from "./cases.js";
import * as careless from "./handlers/careless.js";

const QUEUES = ["default", "foreign"];
const cleanUp = fileCleanUp();
const cwd = project({}, cleanUp);
const url = `sqlite:${join(cwd, "queue.db")}`;
const FLAGS = ["--url", url, "--handlers", join(ROOT, "test/redaction/handlers")];

const lines: string[] = [];
const hooked: unknown[] = [];
const spans = new InMemorySpanExporter();
const room = createPostroom({
  url,
  handlers: Object.values(careless),
  logger: pino({}, { write: (line) => lines.push(line) }),
  retry: { attempts: 1 },
  breaker: { failures: 1000, pause: 1 },
  onDead(letter) {
    hooked.push(letter);
    const { payload } = CASES.find(({ type }) => type === letter.type) ?? {};
    if (letter.reason === "rejected") throw new Error(`Cannot page about ${JSON.stringify(payload)}`);
  },
});
cleanUp(() => room.close());

let workerLines: string[];
let stored;

function expectMasked(output: unknown, ...signs: string[]) {
  const text = typeof output === "string" ? output : JSON.stringify(output);
  expect.soft(leaksIn(text)).toEqual([]);
  for (const sign of ["[redacted]", ...signs]) expect.soft(text.includes(sign), `has ${sign}`).toBe(true);
}

async function cli(...args: string[]) {
  const { status, stdout, stderr } = await runCli([...args, ...FLAGS], { cwd, cleanUp });
  expect(status, stderr).toBe(0);
  return stdout + stderr;
}

const onEachQueue = async (work) => Promise.all(QUEUES.map(work));
const storedOf = (envelope: string, fate: string) => {
  const { copy } = CASES.find((each) => each.envelope === envelope && each.payload.fate === fate);
  return stored.find(({ messageId }) => messageId === `id-${copy}`);
};

/** What is logged while `work` runs, and what it returns. */
async function logged(work) {
  const start = lines.length;
  const result = await work();
  return lines.slice(start).join("") + JSON.stringify(result);
}

beforeAll(async () => {
  new NodeTracerProvider({ spanProcessors: [new SimpleSpanProcessor(spans)] }).register();
  cleanUp(() => [trace, context, propagation].forEach((api) => api.disable()));
  for (const { queue, record } of CASES) await room.sendRaw([record], { queue });
  await room.drain({ queues: QUEUES });
  workerLines = [...lines];
  stored = (
    await onEachQueue((queue) => collect(room.deadLetters({ queue }).list({}, { reveal: true })))
  ).flat();
  // These stay waiting. A waiting message has not been through its conversion, which alone knows where the secrets are.
  for (const { envelope, queue, record } of CASES)
    if (envelope !== "converted") await room.sendRaw([record], { queue });
});

describe(`with seed ${SEED}, no secret is in`, () => {
  test("(the search itself finds one in every stored dead letter)", () => {
    expect(stored).toHaveLength(CASES.length);
    for (const { body, bodyBase64 } of stored) expect(leaksIn(body ?? bodyBase64)).not.toEqual([]);
  });

  const linesWith = (text: string, has = true) =>
    workerLines.filter((line) => line.includes(text) === has).join("");

  test("the worker's log", () => {
    expectMasked(linesWith('"letterId"'), " refused {");
    expectMasked(linesWith("onDead threw"), "Cannot page about");
  });

  test("ctx.log in a worker", () => {
    const own = workerLines.filter((line) => !/"letterId"|onDead threw/.test(line));
    expectMasked(own.join(""), "validator logs", "canHandle logs", "handle logs", '"bound"', OPEN_VALUE);
  });

  test("what onDead gets", () => {
    expect(hooked).toHaveLength(CASES.length);
    expectMasked(hooked, "handle refused", "batch refused", OPEN_VALUE);
  });

  test("what a batch logs or throws through another item", async () => {
    const items = CASES.filter(({ payload, queue }) => payload.fate === "batch" && queue === "default");
    await room.sendRaw(
      items.slice(0, 9).map(({ record }) => record),
      { queue: "batched" },
    );
    const log = await logged(async () => {
      const worker = await room.work({ queues: ["batched"] });
      await until("all have failed", async () => (await room.status({ queue: "batched" })).dead === 9);
      await worker.stop();
    });
    expectMasked(log, "batch logs", OPEN_VALUE);
    expectMasked(await collect(room.deadLetters({ queue: "batched" }).list()), "batch refused");
  });

  test("spans", async () => {
    for (const [at, { payload, record }] of CASES.entries()) {
      if (payload.fate === "handle")
        await room.send(careless.types[at], payload, { id: record.id, queue: "unworked" });
    }
    const named = (name: string) =>
      spans
        .getFinishedSpans()
        .filter((span) => span.name.startsWith(name))
        .map(({ attributes, events, status }) => ({ attributes, events, status }));
    expectMasked(named("send"), "id-[redacted]");
    expectMasked(named("process"), "id-[redacted]", "Refusal of");
    expectMasked(named("step"), "Refusal of");
  });

  test("the dead letters that the library gives", async () => {
    const dead = (queue) => room.deadLetters({ queue });
    expectMasked(await onEachQueue((queue) => collect(dead(queue).list())), "handle refused", OPEN_VALUE);
    expectMasked(await Promise.all(stored.map(({ queue, id }) => dead(queue).get(id))), OPEN_VALUE);
  });

  test.each([
    ["a dry run", {}],
    ["an edit", { patch: { fate: "canHandle" } }],
  ])("%s", async (_, edit) => {
    const tryAll = (queue) => room.deadLetters({ queue }).replay({ all: true }, { ...edit, dryRun: true });
    expectMasked(await logged(() => onEachQueue(tryAll)), "canHandle logs", OPEN_VALUE);
  });

  test("explain", async () => {
    const file = join(cwd, "messages.jsonl");
    const bodies = CASES.filter(({ envelope }) => ["wrapped", "twice", "event", "base64"].includes(envelope))
      .filter(({ payload }) => payload.fate !== "malformed")
      .map(({ record }) => record.body);
    writeFileSync(file, bodies.join("\n"));
    expectMasked(await cli("explain", "--file", file, "--json"), "canHandle threw", "validator logs");
  });

  test.each([["list --json"], ["summary --json"], ["replay --all --dry-run"]])("dlq %s", async (command) => {
    const outputs = await onEachQueue((queue) => cli("dlq", ...command.split(" "), "--queue", queue));
    expectMasked(outputs.join(""), "refused");
  });

  test("dlq show", async () => {
    const shown = [storedOf("codec", "handle"), storedOf("renamed", "schema")];
    const outputs = await Promise.all(shown.map(({ id, queue }) => cli("dlq", "show", id, "--queue", queue)));
    expectMasked(outputs.join(""), "Payload", OPEN_VALUE);
  });

  test("a transform's errors", async () => {
    const transform = (payload) => {
      throw new Error(
        `transform refused ${JSON.stringify(payload, (_, value) => (typeof value === "bigint" ? String(value) : value))}`,
      );
    };
    const forecasts: unknown[] = [];
    const onForecast = (causes) => forecasts.push(causes);
    await onEachQueue((queue) =>
      room.deadLetters({ queue }).replay({ all: true }, { transform, dryRun: true, onForecast }),
    );
    expectMasked(forecasts, "transform refused");
  });

  // The table shows the payload as its schema sees it, and the JSON shows the stored body.
  test.each([["peek"], ["peek --json"]])("%s", async (command) => {
    const peek = (queue) => cli(...command.split(" "), "--limit", "100", "--queue", queue);
    expectMasked((await onEachQueue(peek)).join(""), "id-[redacted]", OPEN_VALUE);
  });

  test("check", async () => {
    const { stdout, stderr } = await runCli(["check", ...FLAGS], { cwd, cleanUp });
    expectMasked(stdout, "refused", "first  id-[redacted]");
    expectMasked(stderr, "validator logs");
  });

  test("the console", async () => {
    const queues = QUEUES.flatMap((queue) => ["--queue", queue]);
    const server = startCli(["console", "--port", "0", "--json", ...queues, ...FLAGS], { cwd, cleanUp });
    await until("the console prints its URL", () => server.stdout.endsWith("\n"));
    const ask = async (path: string, body?: object) => {
      const post = body && { method: "POST", headers: { "content-type": "application/json" } };
      const address = new URL(`api/${path}`, JSON.parse(server.stdout).url);
      const response = await fetch(address, { ...post, body: JSON.stringify(body) });
      expect(response.status, path).toBe(200);
      return response.text();
    };
    const found = await onEachQueue((queue) => ask(`search?queue=${queue}`));
    const ofEachSearch = (path: string) =>
      Promise.all(found.map((text) => ask(`search/${JSON.parse(text).id}/${path}`)));
    const some = [storedOf("codec", "handle"), storedOf("event", "schema"), storedOf("renamed", "handle")];
    const ofEachLetter = (path: string, body?: object) =>
      Promise.all(
        (body ? some : stored).map(({ id, queue }) => ask(`${path}?queue=${queue}&id=${id}`, body)),
      );

    const waiting = await onEachQueue((queue) => ask(`waiting?queue=${queue}&limit=200`));
    expectMasked(waiting.join(""), "id-[redacted]", OPEN_VALUE);
    expectMasked(found.join(""), "refused");
    expectMasked((await ofEachSearch("page?from=0&size=200")).join(""), "refused");
    expectMasked((await ofEachSearch("export")).join(""), OPEN_VALUE);
    expectMasked((await ofEachLetter("letter")).join(""), OPEN_VALUE);
    expectMasked(
      (await ofEachLetter("check", { patch: '{"fate":"validator"}' })).join(""),
      "validator refused",
    );
    expectMasked((await ofEachLetter("check", { patch: '{"fate":"encode"}' })).join(""), "Cannot encode");
    await until("the console has logged", () => server.stderr.includes("validator logs"));
    expectMasked(server.stderr);
  });
});
