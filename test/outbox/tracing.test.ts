import { trace } from "@opentelemetry/api";
import { NodeTracerProvider } from "@opentelemetry/sdk-trace-node";
import { handler } from "postroom";
import { expect, test } from "vitest";
import { application, Echo, Note } from "./rig.js";

new NodeTracerProvider().register();

test("one trace runs from a transaction through the relay, a step's transaction and what that sends", async () => {
  const app = await application("sqlite");
  const traceId = () => trace.getActiveSpan().spanContext().traceId;
  const seen = [];
  const book = handler(Note, {
    name: "book",
    transaction: app.Db,
    handle: (note, ctx) => (seen.push(traceId()), ctx.send(Echo, note)),
  });
  const room = app.room({
    handlers: [book, handler(Echo, { name: "echo", handle: () => void seen.push(traceId()) })],
  });
  const request = await trace.getTracer("test").startActiveSpan("request", async () => {
    await app.transaction((transaction) => room.send(Note, { text: "a" }, { transaction }));
    return traceId();
  });
  await room.drain();
  expect(seen).toEqual([request, request]);
});
