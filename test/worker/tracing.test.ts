import { context, propagation, SpanKind, SpanStatusCode, trace } from "@opentelemetry/api";
import {
  BatchSpanProcessor,
  InMemorySpanExporter,
  NodeTracerProvider,
  SimpleSpanProcessor,
} from "@opentelemetry/sdk-trace-node";
import { DeferError, listener, PermanentError } from "postroom";
import { expect, it, onTestFinished } from "vitest";
import { Job, jobs, onJob, rig } from "./rig.js";

const TRACE = "0af7651916cd43dd8448eb211c80319c";
const traceparent = `00-${TRACE}-b7ad6b7169203331-01`;

function registerSdk(Processor = SimpleSpanProcessor) {
  const exporter = new InMemorySpanExporter();
  new NodeTracerProvider({ spanProcessors: [new Processor(exporter)] }).register();
  onTestFinished(() => [trace, context, propagation].forEach((api) => api.disable()));
  const spans = (name = "") => exporter.getFinishedSpans().filter((span) => span.name.startsWith(name));
  const parentOf = (span) =>
    spans().find((other) => other.spanContext().spanId === span.parentSpanContext?.spanId);
  const ancestry = (span) => (span ? [...ancestry(parentOf(span)), span.name] : []);
  return {
    spans,
    paths: () =>
      spans()
        .map((span) => ancestry(span).join(" > "))
        .sort(),
  };
}

const inSpan = (name, work) =>
  trace.getTracer("test").startActiveSpan(name, (span) => Promise.resolve(work()).finally(() => span.end()));

it("a send, its message, each step and what that does or sends are one trace", async () => {
  const { spans, paths } = registerSdk();
  const room = rig().open([
    onJob(({ n }, ctx) => (n === 0 ? ctx.send(Job, { n: 1 }) : inSpan("query", () => {}))),
    listener(Job, { name: "audit", canHandle: ({ n }) => n === 0, handle() {} }),
  ]);
  const id = await inSpan("request", () => room.send(Job, { n: 0 }));
  await room.drain();

  const first = "request > send default > process default";
  const second = `${first} > step run > send default > process default`;
  expect(paths()).toEqual([
    "request",
    "request > send default",
    first,
    `${first} > step audit`,
    `${first} > step run`,
    `${first} > step run > send default`,
    second,
    `${second} > step run`,
    `${second} > step run > query`,
  ]);
  const attributes = {
    "messaging.destination.name": "default",
    "messaging.message.id": id,
    "postroom.type": "JOB",
  };
  expect(spans("send")[0]).toMatchObject({ kind: SpanKind.PRODUCER, attributes });
  expect(spans("process").find((span) => span.attributes["messaging.message.id"] === id)).toMatchObject({
    kind: SpanKind.CONSUMER,
    attributes: { ...attributes, "postroom.attempt": 1, "postroom.outcome": "done" },
  });
});

it("retries and a replay stay in the sender's trace, and no span holds the payload", async () => {
  const { spans, paths } = registerSdk();
  let calls = 0;
  const handle = ({ card }) => {
    if (++calls === 1) throw new RangeError(card);
    if (calls === 2) throw new PermanentError(card);
  };
  const room = rig().open([onJob(handle)]);
  await room.send(Job, { n: 0, card: "4111111111111111" }, { headers: { traceparent } });
  await room.drain();
  await room.deadLetters().replay({ all: true });
  await room.drain();

  expect(new Set(spans().map((span) => span.spanContext().traceId))).toEqual(new Set([TRACE]));
  expect(paths().filter((path) => path === "send default > process default > step run")).toHaveLength(3);
  const { ERROR, UNSET } = SpanStatusCode;
  expect(spans("process")).toMatchObject([
    { status: { code: ERROR }, attributes: { "postroom.outcome": "retry", "postroom.attempt": 1 } },
    { status: { code: ERROR }, attributes: { "postroom.outcome": "dead", "postroom.reason": "rejected" } },
    { status: { code: UNSET }, attributes: { "postroom.outcome": "done", "postroom.replays": 1 } },
  ]);
  expect(spans("step")[0].attributes).toMatchObject({ "error.type": "RangeError" });
  expect(
    JSON.stringify(spans().map(({ attributes, events, status }) => [attributes, events, status])),
  ).not.toContain("41111111");
});

it("messages that share a write or a worker do not share a trace", async () => {
  const { spans } = registerSdk();
  const seen = new Map();
  const room = rig().open([onJob(({ n }) => seen.set(n, trace.getActiveSpan().spanContext().traceId))], {
    concurrency: 2,
  });
  await Promise.all(jobs(10).map((job) => inSpan(`request ${job.n}`, () => room.send(Job, job))));
  await inSpan("start-up", () => room.drain());
  expect(seen).toEqual(new Map(jobs(10).map(({ n }) => [n, spans(`request ${n}`)[0].spanContext().traceId])));
});

it("a record from elsewhere joins the trace in its header, and a broken header starts a new one", async () => {
  const { spans } = registerSdk();
  const room = rig().open([onJob(() => {})], { concurrency: 1 });
  await room.sendRaw(
    [traceparent, "nonsense"].map((value) => ({
      type: "JOB",
      body: '{"n":0}',
      headers: { traceparent: value },
    })),
  );
  expect(await room.drain()).toMatchObject({ handled: 2 });
  expect(spans("process").map((span) => span.parentSpanContext?.traceId)).toEqual([TRACE, undefined]);
});

it("a message that is handed back at shutdown is no error", async () => {
  const { spans } = registerSdk();
  const room = rig().open([
    onJob(
      (_, { signal }) =>
        new Promise((resolve) => (signal.addEventListener("abort", resolve), void room.close())),
    ),
  ]);
  await room.send(Job, { n: 0 });
  await (
    await room.work({ grace: 0 })
  ).done;
  expect(spans("process")).toMatchObject([{ status: { code: SpanStatusCode.UNSET } }]);
});

it("a worker flushes the SDK as it stops, since the command then exits at once", async () => {
  const { spans } = registerSdk(BatchSpanProcessor);
  const room = rig().open([onJob(() => {})]);
  await room.send(Job, { n: 0 });
  await room.drain();
  expect(spans("process")).toHaveLength(1);
});

it("with no SDK nothing is added to a record, and a traceparent is still passed on", async () => {
  const seen = new Map();
  const room = rig().open([
    onJob(({ n }, ctx) => (seen.set(n, ctx.headers), n === 1 && ctx.send(Job, { n: 2 }))),
  ]);
  await room.send(Job, { n: 0 });
  await room.send(Job, { n: 1 }, { headers: { traceparent } });
  await room.drain();
  expect(seen.get(0)).toEqual({});
  expect(seen.get(2)).toMatchObject({ traceparent });
});

it("a process span links to the span that sent it, and has error.type only if something failed", async () => {
  const { spans } = registerSdk();
  const thrown = [new DeferError(1), new TypeError("no"), new PermanentError("never")];
  const room = rig().open([onJob(() => Promise.reject(thrown.shift()))]);
  await room.send(Job, { n: 0 });
  await room.drain();
  const processed = spans("process");
  expect(processed.map(({ attributes }) => attributes["error.type"])).toEqual([
    undefined,
    "TypeError",
    "PermanentError",
  ]);
  const { spanId } = spans("send")[0].spanContext();
  for (const { links } of processed) expect(links).toMatchObject([{ context: { spanId } }]);
});

it("a batch has one span of its own, with a link to each message", async () => {
  const { spans, paths } = registerSdk();
  const batch = { size: 3, wait: 60_000, handle: () => inSpan("insert", () => {}) };
  const room = rig().open([listener(Job, { name: "bulk", batch })]);
  await room.sendMany(Job, jobs(3));
  await room.drain();
  expect(paths()).toContain("step bulk > insert");
  expect(spans("step")).toMatchObject([
    {
      attributes: { "messaging.batch.message_count": 3 },
      links: spans("send").map((span) => ({ context: { spanId: span.spanContext().spanId } })),
    },
  ]);
});
