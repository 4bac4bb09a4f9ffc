import { fork } from "node:child_process";
import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import pg from "pg";
import { database, handler, type PostroomOptions } from "postroom";
import { inRoom, KeyedUpdate, timeWorker, Update } from "./postroom.js";
import { DeliveryChecker } from "./delivery-checker.js";
import { Stopwatch } from "./stopwatch.js";
import { expectCount, mix, payloadOf, payloads, type Place, type Result, type Work } from "./workload.js";

/** `database` is the application's. It is also the outbox, unless it is `url`. */
export interface Application extends Place {
  readonly database: string;
  readonly count: number;
  readonly patience: number;
}

const CONNECTIONS = 16;
const ACCOUNTS = 1000;
/** These are not timed: they pay for connecting. */
const FIRST_FEW = 50;

/** One clock for every process of the machine. */
const now = (): number => Number(process.hrtime.bigint()) / 1e6;

const outboxOf = ({ url, database }: Application): PostroomOptions =>
  url === database ? {} : { outbox: database };

/** The inbox leaves one connection of a pool unused, so every side gets one more than it needs. */
async function withPool<T>({ database }: Application, use: (pool: pg.Pool) => Promise<T>): Promise<T> {
  const pool = new pg.Pool({ connectionString: database, max: CONNECTIONS + 1 });
  try {
    return await use(pool);
  } finally {
    await pool.end();
  }
}

async function transact(pool: pg.Pool, work: (client: pg.PoolClient) => Promise<unknown>): Promise<void> {
  const client = await pool.connect();
  try {
    await client.query("BEGIN");
    await work(client);
    await client.query("COMMIT");
  } finally {
    client.release();
  }
}

async function sideBySide(first: number, count: number, work: (n: number) => Promise<void>): Promise<void> {
  let next = first;
  const lane = async (): Promise<void> => {
    while (next < first + count) await work(next++);
  };
  await Promise.all(Array.from({ length: CONNECTIONS }, lane));
}

/** Transactions of one insert, and then either a send or a second insert of the same payload. */
export function commits(order: Application & { readonly second: "send" | "insert" }): Promise<Result> {
  return withPool(order, (pool) =>
    inRoom(order, outboxOf(order), async (room) => {
      await pool.query(`CREATE TABLE orders (n int PRIMARY KEY, account text, amount float8);
        CREATE TABLE events (id bigserial PRIMARY KEY, type text, body text)`);
      const place = (n: number): Promise<void> =>
        transact(pool, async (transaction) => {
          const update = payloadOf(n);
          await transaction.query("INSERT INTO orders VALUES ($1, $2, $3)", [
            n,
            update.Account,
            update.Amount,
          ]);
          await (order.second === "send"
            ? room.send(KeyedUpdate, update, { transaction })
            : transaction.query("INSERT INTO events (type, body) VALUES ($1, $2)", [
                "UPDATE",
                JSON.stringify(update),
              ]));
        });
      await sideBySide(0, FIRST_FEW, place);
      const stopwatch = new Stopwatch();
      await sideBySide(FIRST_FEW, order.count, place);
      const result = stopwatch.stop(order.count);
      const { waiting, outbox = 0 } = await room.status();
      expectCount("Messages stored", waiting + outbox, order.second === "send" ? FIRST_FEW + order.count : 0);
      return result;
    }),
  );
}

/** A worker whose step updates a row once for each message: with `transaction`, or with a mark of its own. */
export function steps(order: Application & { readonly marks: "inbox" | "by hand" }): Promise<Result> {
  return withPool(order, async (pool) => {
    await pool.query(`CREATE TABLE marks (id text PRIMARY KEY, at timestamptz DEFAULT now());
      CREATE INDEX ON marks (at);
      CREATE TABLE accounts (id int PRIMARY KEY, updates int DEFAULT 0);
      INSERT INTO accounts SELECT generate_series(0, ${ACCOUNTS - 1})`);
    const work: Work = { ...order, sent: order.count, take: order.count, concurrency: CONNECTIONS };
    const roll = new DeliveryChecker(work);
    const Db = database("bench", () => pool);
    const update = (client: pg.PoolClient, n: number): Promise<unknown> =>
      client.query("UPDATE accounts SET updates = updates + 1 WHERE id = $1", [n % ACCOUNTS]);
    const step =
      order.marks === "inbox"
        ? handler(Update, {
            name: "book",
            transaction: Db,
            handle: (m, ctx) => update(ctx.get(Db), m.n).then(() => roll.tick(m)),
          })
        : handler(Update, {
            name: "book",
            handle: (m, { id }) =>
              transact(pool, async (client) => {
                const mark = await client.query("INSERT INTO marks VALUES ($1) ON CONFLICT DO NOTHING", [id]);
                if (mark.rowCount) await update(client, m.n).then(() => roll.tick(m));
              }),
          });
    const result = await timeWorker(work, [step], roll, outboxOf(order));
    const { rows } = await pool.query<{ sum: string }>("SELECT sum(updates) FROM accounts");
    expectCount("Updates", Number(rows[0]?.sum), order.count);
    return result;
  });
}

/** Fills the outbox. */
export function fill(order: Application): Promise<void> {
  return withPool(order, (pool) =>
    inRoom(order, outboxOf(order), (room) =>
      transact(pool, (transaction) =>
        room.sendMany(KeyedUpdate, payloads({ ...order, first: 0 }), { transaction }),
      ),
    ),
  );
}

/** One relay empties the outbox. As for `sendMany`, the broker has been reached before the clock starts. */
export function relay(order: Application): Promise<Result> {
  return withPool(order, (pool) =>
    inRoom(order, outboxOf(order), async (room) => {
      await room.sendMany(KeyedUpdate, payloads({ first: 0, count: 100 }));
      const before = await room.status();
      const last = "SELECT FROM postroom.outbox WHERE destination = $1 AND queue = $2 AND id = $3";
      const { rows } = await pool.query(
        "SELECT destination, queue, id FROM postroom.outbox ORDER BY id DESC LIMIT 1",
      );
      const stopwatch = new Stopwatch();
      const running = room.relay();
      while ((await pool.query(last, Object.values(rows[0] as object))).rowCount) await sleep(20);
      const result = stopwatch.stop(order.count);
      await running.stop();
      expectCount("Messages stored", (await room.status()).waiting - before.waiting, order.count);
      return result;
    }),
  );
}

/** Commits one transaction after another, with pauses. The time of each COMMIT is the result. */
export function trickle(order: Application): Promise<number[]> {
  return withPool(order, (pool) =>
    inRoom(order, outboxOf(order), async (room) => {
      const times: number[] = [];
      for (let n = 0; n < order.count; n++) {
        await transact(pool, async (transaction) => {
          await room.send(KeyedUpdate, payloadOf(n), { transaction });
          await sleep(mix(n, 6) % 10);
          times.push(now());
        });
        await sleep(20 + (mix(n, 7) % 40));
      }
      return times;
    }),
  );
}

/** The milliseconds from just before each COMMIT in another process until an idle worker's handler starts. */
export function latencies(order: Application): Promise<number[]> {
  const roll = new DeliveryChecker({ sent: order.count, take: order.count, patience: order.patience });
  const handledAt: number[] = [];
  const record = handler(KeyedUpdate, {
    name: "record",
    handle(m) {
      handledAt[m.n] = now();
      roll.tick(m);
    },
  });
  return inRoom(order, { ...outboxOf(order), handlers: [record] }, async (room) => {
    await room.work();
    const sender = fork(process.argv[1] ?? "", ["outbox", "trickle", JSON.stringify(order)]);
    const [[reply]] = await Promise.all([once(sender, "message"), roll.complete]);
    roll.finish();
    return (reply as { result: number[] }).result.map((at, n) => (handledAt[n] ?? NaN) - at);
  });
}
