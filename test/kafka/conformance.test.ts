import { capabilities } from "../conformance/capabilities.js";
import { casesOf } from "../conformance/cases.js";
import type { Subject } from "../conformance/subject.js";
import { conformance } from "../conformance/suite.js";
import { proxyToKafka } from "./proxy.js";
import { brokerAddress, configure, freshPlace, produce } from "./topics.js";

const subject: Subject = {
  // The least that a broker allows by default. A loaded machine can stall for half of it.
  lease: 6000,

  fresh: async () => freshPlace(),

  async withOutage(cleanUp) {
    const proxy = await proxyToKafka(cleanUp);
    return { ...freshPlace(proxy.url), start: proxy.cut, end: proxy.restore };
  },

  async withRefusedLetters() {
    const place = freshPlace();
    const allow = (bytes) =>
      configure(place.dead, { "cleanup.policy": "compact", "max.message.bytes": bytes });
    return { ...place, start: () => allow(100), end: () => allow(1_000_000) };
  },

  // With no header, as Kafka's console producer would write it.
  damageLetter: ({ url, queue }, id, text) =>
    produce(`${queue}.${new URL(url).searchParams.get("group")}.dead`, [
      { key: `letter:${id}`, value: text },
    ]),

  urlWithPassword: async (password) => freshPlace(`kafka://someone:${password}@${brokerAddress()}`).url,

  skips: {
    delay: "Kafka has no delayed delivery, so a delay is refused.",
    state: "Kafka has no shared state: throttles go by partitions, and schedules need the outbox.",
    "unique records": "Kafka does not remember ids, so a unique record is refused.",
    "message states": "Kafka has no delayed messages, and does not tell which are running.",
  },
};

conformance(subject);
capabilities(casesOf(subject, "capabilities"));
