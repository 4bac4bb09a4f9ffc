import { appendFileSync } from "node:fs";
import { handler, message } from "postroom";
import { z } from "zod";

const Load = message("LOAD", z.object({ n: z.number(), text: z.string() }));

const every = Number(process.env.WEIGH_EVERY);
const leak = process.env.PLANT_LEAK ? [] : undefined;
let handled = 0;

export const weigh = handler(Load, {
  name: "weigh",
  retry: { delay: 1 },
  async handle(m, ctx) {
    if (m.n % 100 === 1 && ctx.attempt === 1) throw new Error(`Message ${m.n} fails once.`);
    leak?.push(m);
    if (++handled % every !== 0) return;
    globalThis.gc();
    const { heapUsed, rss } = process.memoryUsage();
    appendFileSync("samples.jsonl", `${JSON.stringify({ handled, heap: heapUsed, rss })}\n`);
  },
});
