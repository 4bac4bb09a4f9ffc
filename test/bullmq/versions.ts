import { createRequire } from "node:module";
import { SHARED_URL } from "./rig.js";

const load = createRequire(import.meta.url);

/** The major versions of BullMQ that are in use. */
export const BULLMQ = { 4: load("bullmq4"), 5: load("bullmq5"), 6: load("bullmq") };
export const VERSIONS = [4, 5, 6];

/** Options and not a client, so that each version connects with the ioredis that it was made for. */
export function connectionTo(url = SHARED_URL) {
  const { hostname, port, username, password, pathname } = new URL(url);
  return {
    host: hostname,
    port: Number(port || 6379),
    username: decodeURIComponent(username),
    password: decodeURIComponent(password),
    db: Number(pathname.slice(1)),
  };
}

/** Resolves once the client has written its version into the queue's meta key. */
export async function openQueue(version, name, cleanUp, url = SHARED_URL) {
  const queue = new BULLMQ[version].Queue(name, { connection: connectionTo(url) });
  cleanUp(() => queue.close());
  await queue.waitUntilReady();
  await queue.getJobCounts();
  return queue;
}
