import { Cluster } from "ioredis";
import type { Logger } from "pino";
import type { Client } from "./client.js";

/** Never rejects: hosted Redis may hide its policy, and that must not stop anything. */
export async function warnOfEviction(client: Client, log: Logger): Promise<void> {
  const servers = client instanceof Cluster ? client.nodes("master") : [client];
  const reports = await Promise.all(servers.map((server) => server.info("memory").catch(hidden)));
  for (const policy of new Set(reports.map((report) => /^maxmemory_policy:(\S+)/m.exec(report)?.[1]))) {
    if (policy === undefined) {
      log.warn("Redis does not reveal its maxmemory-policy. Make sure that it is noeviction.");
    } else if (policy !== "noeviction") {
      log.warn(
        `MESSAGES CAN BE LOST: Redis runs with maxmemory-policy ${policy}, so when memory is short it ` +
          "silently deletes jobs, locks or dead letters. Set maxmemory-policy to noeviction.",
      );
    }
  }
}

function hidden(): string {
  return "";
}
