import { readFileSync } from "node:fs";
import { expect, onTestFinished, test } from "vitest";
import { restorePostgres } from "../../tools/fixtures/dump-postgres.js";
import { sql, startPostgres } from "../brokers/postgres.js";
import { expectToResume, RELEASES } from "../compatibility/releases.js";
import { brokerUrl, createTopic, removeTopics } from "../kafka/topics.js";

// 1.0.0 had no outbox.
test.each(RELEASES.filter(({ version }) => version !== "1.0.0"))(
  "the outbox rows and inbox marks that $version wrote are relayed and obeyed as they were then",
  async (release) => {
    const { url, close } = await startPostgres();
    onTestFinished(close);
    await restorePostgres(url, readFileSync(release.path("postgres.sql"), "utf8"), 86_400_000);
    for (const table of ["outbox", "outbox_delayed", "outbox_unique", "inbox"]) {
      expect(await sql(url, `SELECT FROM postroom.${table}`), table).not.toEqual([]);
    }
    const topic = `${release.queue}-outbox`;
    await removeTopics([topic]);
    // The program's clock is years behind the broker's.
    await createTopic(topic, 1, { "retention.ms": -1 });
    const env = { POSTROOM_OUTBOX_URL: `${url}?destination=fixtures` };
    await expectToResume(release, "outbox", `${brokerUrl()}?group=billing`, env);
  },
);
