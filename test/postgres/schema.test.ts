import { expect, onTestFinished, test } from "vitest";
import { Database } from "../../src/transports/postgres/database.js";
import { insertStatement } from "../../src/transports/postgres/rows.js";
import { freshSchema } from "../brokers/postgres.js";

test("eight first starts at once make the tables once", async () => {
  const { url, drop } = freshSchema(process.env.POSTROOM_TEST_POSTGRES_URL);
  const all = Array.from({ length: 8 }, () => new Database(url));
  onTestFinished(async () => void (await Promise.all(all.map((db) => db.close())), await drop()));
  expect(new Set(await Promise.all(all.map((db) => db.ready()))).size).toBe(1);
  const { text, values } = insertStatement(all[0].schema, [
    { queue: "q", record: { body: "x", key: "k", headers: [] } },
  ]);
  expect(await all[0].query(`${text} RETURNING id`, values)).toHaveLength(1);
});
