import { mkdir, open } from "node:fs/promises";
import { dirname } from "node:path";
import { type Context, service } from "postroom";

/** Stands in for a database: a line of JSON for each thing that a step did. */
export const Ledger = service(
  "ledger",
  async () => {
    const path = process.env.LEDGER_FILE ?? ".postroom/ledger.jsonl";
    await mkdir(dirname(path), { recursive: true });
    const file = await open(path, "a");
    return {
      append: (entry: object): Promise<void> => file.appendFile(`${JSON.stringify(entry)}\n`),
      close: (): Promise<void> => file.close(),
    };
  },
  { close: (ledger) => ledger.close() },
);

/** A crash can repeat a step. Its entry then has the same `messageId` and `step`, so a reader can drop it. */
export async function enter(ctx: Context, entry: object): Promise<void> {
  const ledger = await ctx.get(Ledger);
  await ledger.append({ messageId: ctx.id, step: ctx.step, ...entry });
}
