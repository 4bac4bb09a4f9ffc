import { randomUUID } from "node:crypto";
import { Redis } from "ioredis";
import { capabilities } from "../conformance/capabilities.js";
import { casesOf } from "../conformance/cases.js";
import { startProxy } from "../conformance/proxy.js";
import { conformance } from "../conformance/suite.js";
import { SHARED_URL } from "./rig.js";

const fresh = async () => ({ url: SHARED_URL, queue: `q${randomUUID()}` });

const subject = {
  lease: 4000,
  fresh,

  async withOutage(cleanUp) {
    const url = new URL(SHARED_URL);
    const proxy = await startProxy(Number(url.port || 6379), url.hostname);
    cleanUp(() => proxy.close());
    url.host = `127.0.0.1:${proxy.port}`;
    return { ...(await fresh()), url: url.href, start: proxy.cut, end: proxy.restore };
  },

  // BullMQ counts every job that it adds, and Redis cannot count on from text.
  async withRefusedLetters(cleanUp) {
    const place = await fresh();
    const redis = new Redis(SHARED_URL);
    cleanUp(() => redis.disconnect());
    const counter = `bull:${place.queue}-dead:id`;
    let count;
    return {
      ...place,
      start: async () => void (count = await redis.getset(counter, "broken")),
      end: async () => void (await redis.set(counter, count ?? 0)),
    };
  },

  async damageLetter({ queue }, id, text) {
    const redis = new Redis(SHARED_URL);
    await redis.hset(`bull:${queue}-dead:letter-${id}`, "data", text).finally(() => redis.disconnect());
  },

  async urlWithPassword(password) {
    const url = new URL(SHARED_URL);
    url.username = "nobody";
    url.password = encodeURIComponent(password);
    return url.href;
  },
};

conformance(subject);
capabilities(casesOf(subject, "capabilities"));
