// Requests transfers, each in a transaction: `node teller.mjs URL SEED SLOT SLOTS`. It may be killed at any time.
import { createHash } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { createPostroom } from "postroom";
import { newPool, Requested, usesTransaction } from "./handlers/bank.mjs";

const LANES = 4;
const [url, ...numbers] = process.argv.slice(2);
const [seed, slot, slots] = numbers.map(Number);
const room = createPostroom({ url });
const pool = newPool();

function transferOf(id, accounts) {
  const bits = createHash("sha256").update(`${seed} ${id}`).digest();
  const [source, target] = [0, 4].map((at) => bits.readUInt32BE(at) % accounts);
  return { id, source, target, amount: 1 + bits.readUInt16BE(8) };
}

async function request(client, transfer, end) {
  const { id, source, target, amount } = transfer;
  await client.query("BEGIN");
  await client.query("INSERT INTO transfers VALUES ($1, $2, $3, $4)", [id, source, target, amount]);
  await room.send(Requested, transfer, { transaction: usesTransaction ? client : undefined });
  await client.query(end);
}

/** Each lane requests every `step`th id. After an error, it resumes from the last id that the database has. */
async function work(client, first, step) {
  const last = "SELECT max(id) AS id FROM transfers WHERE id % $1 = $2";
  let id = ((await client.query(last, [step, first % step])).rows[0].id ?? first - step) + step;
  for (;;) {
    const [{ allowed, accounts }] = (await client.query("SELECT * FROM plan")).rows;
    for (; id <= allowed; id += step) {
      if (id % 11 === 0) await request(client, transferOf(-id, accounts), "ROLLBACK");
      await request(client, transferOf(id, accounts), "COMMIT");
    }
    await sleep(25);
  }
}

async function lane(first, step) {
  for (; ; await sleep(200)) {
    const client = await pool.connect().catch(() => undefined);
    if (!client) continue;
    client.on("error", () => {});
    await work(client, first, step).catch((error) => console.error(`Teller ${slot}: ${error.message}`));
    client.release(true);
  }
}

await Promise.all(Array.from({ length: LANES }, (_, at) => lane(1 + slot * LANES + at, slots * LANES)));
