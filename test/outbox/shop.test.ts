import { expect, onTestFinished, test } from "vitest";
import { JITI } from "../drill/short-drill.js";
import { startNode } from "../support/cli.js";
import { until } from "../support/wait.js";
import { freshDatabase } from "./rig.js";

test.each(["a PostgreSQL of its own", "Redis and a given database"])(
  "the shop books each order once, on %s",
  async (where) => {
    const given = where.startsWith("Redis") && {
      DATABASE_URL: await freshDatabase(),
      POSTROOM_URL: `${process.env.POSTROOM_TEST_REDIS_URL}?prefix=shop${Date.now()}`,
    };
    const shop = startNode([JITI, "examples/shop/start.ts"], {
      env: { PORT: "0", DATABASE_URL: "", ...given },
    });
    // After a SIGKILL it could not end its PostgreSQL.
    const stop = () => (shop.child.kill("SIGTERM"), shop.ended);
    onTestFinished(async () => void (await stop()));
    const [url] = await until("it listens", () => {
      expect(shop.child.exitCode, shop.stderr).toBeNull();
      return /http:\S+\d/.exec(shop.stdout);
    });
    const get = async (path) => (await fetch(url + path)).json();
    const post = async (id, cents) =>
      (
        await fetch(`${url}/orders`, {
          method: "POST",
          body: JSON.stringify({ id, merchant: "acme", cents }),
        })
      ).status;

    expect([await post("a", 100), await post("a", 100), await post("b", 20), await post("c", -1)]).toEqual([
      202, 409, 202, 400,
    ]);
    for (const id of ["a", "b"])
      await until(`${id} has its receipt`, async () => (await get(`/orders/${id}`)).receipt);
    expect(await get("/merchants")).toEqual([{ name: "acme", cents: 120 }]);
    expect(await stop()).toMatchObject({ status: 0 });
  },
);
