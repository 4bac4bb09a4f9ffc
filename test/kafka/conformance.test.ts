import { conformance } from "../conformance/suite.js";
import { proxyToKafka } from "./proxy.js";
import { brokerAddress, configure, freshPlace } from "./topics.js";

conformance({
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

  urlWithPassword: async (password) => freshPlace(`kafka://someone:${password}@${brokerAddress()}`).url,

  skips: { delay: "Kafka has no delayed delivery, so a delay is refused." },
});
