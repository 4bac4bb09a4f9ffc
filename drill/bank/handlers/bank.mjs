// The bank's steps. They have no idempotency code: each run changes a balance and writes an entry.
import pg from "pg";
import { database, handler, message, service } from "postroom";
import { z } from "zod";

const transfer = z.object({ id: z.number(), source: z.number(), target: z.number(), amount: z.number() });
export const Requested = message("TRANSFER_REQUESTED", transfer, { key: ({ source }) => source });
export const Debited = message("TRANSFER_DEBITED", transfer, { key: ({ target }) => target });

export const usesTransaction = process.env.BANK_TRANSACTION !== "off";

export const newPool = () =>
  new pg.Pool({ connectionString: process.env.BANK_URL, max: 8 }).on("error", () => {});

export const Db = (usesTransaction ? database : service)("bank", newPool, { close: (pool) => pool.end() });
const transaction = usesTransaction ? Db : undefined;

/** One statement, so that it is atomic even with no transaction. */
const post = (ctx, id, account, amount) =>
  ctx.get(Db).query(
    `WITH changed AS (UPDATE accounts SET balance = balance + $3 WHERE id = $2)
     INSERT INTO entries (transfer, amount) VALUES ($1, $3)`,
    [id, account, amount],
  );

export const debit = handler(Requested, {
  name: "debit",
  transaction,
  async handle(payload, ctx) {
    await post(ctx, payload.id, payload.source, -payload.amount);
    await ctx.send(Debited, payload);
  },
});

export const credit = handler(Debited, {
  name: "credit",
  transaction,
  handle: ({ id, target, amount }, ctx) => post(ctx, id, target, amount),
});
