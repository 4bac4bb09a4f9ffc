import { expect, test, vi } from "vitest";
import { type Case, casesOf } from "../conformance/cases.js";
import { time } from "../conformance/time.js";
import { proxyToKafka } from "../kafka/proxy.js";
import { freshPlace } from "../kafka/topics.js";
import { place } from "../postgres/rig.js";
import { application, Note, TRANSPORTS } from "./rig.js";

const onKafka = casesOf(
  {
    lease: 6000,
    fresh: async () => freshPlace(),
    async withOutage(cleanUp) {
      const proxy = await proxyToKafka(cleanUp);
      return { ...freshPlace(proxy.url), start: proxy.cut, end: proxy.restore };
    },
  },
  "time on Kafka with an outbox",
);

const withOutbox: Case = (name, body, needs) =>
  onKafka(
    name,
    (given) => {
      const outbox = place(given.cleanUp).url;
      return body({
        ...given,
        outbox,
        open: (handlers, options) => given.open(handlers, { outbox, ...options }),
        start: (args, options) => given.start([...args, "--outbox", outbox], options),
        run: (args, options) => given.run([...args, "--outbox", outbox], options),
      });
    },
    needs,
  );

vi.setConfig({ maxConcurrency: 5 });
time(withOutbox);

test.each(TRANSPORTS)("on %s, a unique send that rolled back does not block its retry", async (transport) => {
  const app = await application(transport);
  const room = app.room({ handlers: [app.record] });
  for (const [text, end] of [
    ["rolled back", "ROLLBACK"],
    ["retry", "COMMIT"],
    ["repeat", "COMMIT"],
  ]) {
    const transaction = await app.begin();
    await room.send(Note, { text }, { transaction, id: "once", unique: 3_600_000 });
    await transaction.query(end);
    await room.drain();
  }
  expect(app.got).toEqual(["retry"]);
});
