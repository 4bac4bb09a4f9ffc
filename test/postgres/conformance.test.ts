import { sql } from "../brokers/postgres.js";
import { capabilities } from "../conformance/capabilities.js";
import { casesOf } from "../conformance/cases.js";
import { startProxy } from "../conformance/proxy.js";
import { conformance } from "../conformance/suite.js";
import { changed, place, SHARED_URL } from "./rig.js";

const subject = {
  lease: 4000,
  fresh: async (cleanUp) => place(cleanUp),

  async withOutage(cleanUp) {
    const own = place(cleanUp);
    const { port, hostname } = new URL(SHARED_URL);
    const proxy = await startProxy(Number(port || 5432), hostname);
    cleanUp(() => proxy.close());
    const url = changed(own.url, { host: `127.0.0.1:${proxy.port}` });
    return { ...own, url, start: proxy.cut, end: proxy.restore };
  },

  async withRefusedLetters(cleanUp) {
    const own = place(cleanUp);
    const alter = (change) => async () => void (await own.sql(`ALTER TABLE ${own.schema}.letters ${change}`));
    return {
      ...own,
      start: alter("ADD CONSTRAINT refuse CHECK (false) NOT VALID"),
      end: alter("DROP CONSTRAINT refuse"),
    };
  },

  async damageLetter({ url, queue }, id, text) {
    const schema = new URL(url).searchParams.get("postroom_schema");
    const values = [Buffer.from(text), queue, Buffer.from(JSON.stringify(id))];
    await sql(url, `UPDATE ${schema}.letters SET json = $1 WHERE queue = $2 AND id = $3`, values);
  },

  urlWithPassword: async (password) =>
    changed(SHARED_URL, { username: "nobody", password: encodeURIComponent(password) }),
};

conformance(subject);
capabilities(casesOf(subject, "capabilities"));
