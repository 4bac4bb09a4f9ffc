import { join } from "node:path";
import { loadHandlers } from "postroom";
import { expect } from "vitest";
import { jsonLines, project } from "../support/cli.js";
import type { Case } from "./cases.js";
import { letters } from "./scene.js";

/** The queue's bodies are JSON written backwards, behind a Schema Registry prefix, so only `decode` can read them. */
const definitions = (queue) => `
  import { handler, inbound, message } from "postroom";
  import { z } from "zod";
  const Paid = message("paid", z.object({ total: z.number(), type: z.string(), card: z.string() }), { redact: ["card"] });
  export const events = inbound(${JSON.stringify(queue)}, {
    decode: async (body) => JSON.parse(body.subarray(5).reverse().toString()),
    type: (r) => r.headers.kind,
    payload: ({ object: { pan, ...rest } }) => ({ ...rest, card: pan }),
    id: (r) => [r.schemaId, r.key, r.value.id].join("/"),
  });
  export const book = handler(Paid, {
    name: "book",
    handle(paid, ctx) {
      if (paid.total > 100) throw new Error(ctx.id + " is over the limit.");
    },
  });`;

function record(id, total) {
  const json = JSON.stringify({ id, object: { total, type: "savings", pan: "4111222233334444" } });
  const body = Buffer.concat([Buffer.of(0, 0, 0, 0, 200), Buffer.from(json).reverse()]);
  return { body, key: id, headers: { kind: "paid" } };
}

export function inbound(it: Case) {
  it("records are read as declared, and so are their dead letters", async ({ open, run, queue, cleanUp }) => {
    const folder = join(project({ "handlers/events.mjs": definitions(queue) }, cleanUp), "handlers");
    const room = open(await loadHandlers(folder));
    await room.sendRaw([record("a", 1), record("b", "two"), record("c", 300)]);
    expect(await room.drain()).toMatchObject({ handled: 1, dead: 2 });
    const [letter, ...others] = await letters(room, { where: { total: "two" } });
    expect([letter, others]).toMatchObject([{ reason: "invalid", type: "paid", messageId: "200/b/b" }, []]);

    const shown = await run(["dlq", "show", letter.id, "--handlers", folder]);
    expect(shown).toMatch(/"total": "two"[^]*expected number[^]*"card": "\[redacted\]"/);
    expect(shown).not.toMatch(/4111|1114/);
    const patch = ["--where", '{"total":"two"}', "--patch", '{"total":200}', "--json"];
    expect(jsonLines(await run(["dlq", "replay", ...patch, "--handlers", folder]))).toMatchObject([
      { replayed: 1 },
    ]);
    await room.drain();
    const [edited] = await letters(room, { where: { total: 200 } });
    expect(edited).toMatchObject({ reason: "failed", recordType: "paid", key: "b", messageId: "200/b/b" });
  });
}
