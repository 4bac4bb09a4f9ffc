// npm run shop. Without DATABASE_URL it starts a PostgreSQL in a temporary folder, and deletes that at the end.
import { once } from "node:events";
import { startPostgres } from "../../test/brokers/postgres.js";
import { startShop } from "./server.js";

const stopped = Promise.race(["SIGINT", "SIGTERM"].map((signal) => once(process, signal)));
const postgres = process.env.DATABASE_URL ? undefined : await startPostgres();
if (postgres) process.env.DATABASE_URL = postgres.url;
try {
  const shop = await startShop(Number(process.env.PORT ?? 3000));
  console.log(`The shop is at ${shop.url}. Ctrl-C stops it. Try:

  curl ${shop.url}/orders -d '{"id":"A-1","merchant":"acme","cents":1990}'
  curl ${shop.url}/orders/A-1
  curl ${shop.url}/merchants
`);
  await stopped;
  await shop.close();
} finally {
  await postgres?.close();
}
