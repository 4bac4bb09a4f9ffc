import { Cluster, type ClusterNode, Redis, type RedisOptions } from "ioredis";
import type { Logger } from "pino";
import type { Address } from "./address.js";

export type Client = Redis | Cluster;

/** By default ioredis queues commands while Redis is unreachable, and may resend some much later. */
const NO_RETRIES = {
  lazyConnect: true,
  autoResendUnfulfilledCommands: false,
  enableAutoPipelining: false,
  // It needs INFO, which a hosted Redis may lack.
  enableReadyCheck: false,
  reconnectOnError: null,
  commandTimeout: undefined,
  stringNumbers: false,
  replyMapping: "legacy",
  maintNotifications: "disabled",
  disconnectTimeout: 50,
} satisfies RedisOptions;

/** Sentinels are asked in turn, so one that hangs must not use up the time for connecting. */
const SENTINEL_TIMEOUT_MS = 1500;

const knownNodes = new WeakMap<Address, readonly ClusterNode[]>();

/** Creates a client that is not yet connected, and that never reconnects after a failure. */
export function createClient(address: Address, connectionName: string | undefined): Client {
  const { options, cluster } = address;
  if (cluster) {
    const { nodes = [], ...clusterOptions } = cluster;
    const { host, port, ...nodeOptions } = options;
    return new Cluster([{ host, port }, ...nodes, ...(knownNodes.get(address) ?? [])], {
      slotsRefreshTimeout: 3000,
      ...clusterOptions,
      redisOptions: { ...nodeOptions, ...cluster.redisOptions, ...NO_RETRIES, connectionName },
      lazyConnect: true,
      enableReadyCheck: false,
      enableAutoPipelining: false,
      // Nodes connect on first use, and without this a second command meanwhile is refused.
      enableOfflineQueue: true,
      clusterRetryStrategy: null,
      clusterNodeRetryStrategy: null,
      retryDelayOnFailover: 0,
      scaleReads: "master",
    });
  }
  return new Redis({
    enableTLSForSentinelMode: Boolean(options.tls),
    sentinelTLS: typeof options.tls === "object" ? options.tls : undefined,
    sentinelCommandTimeout: SENTINEL_TIMEOUT_MS,
    failoverDetector: Boolean(options.sentinels),
    ...options,
    ...NO_RETRIES,
    connectionName,
    role: "master",
    enableOfflineQueue: false,
    retryStrategy: null,
    sentinelRetryStrategy: () => null,
  });
}

export function bytesReceived(client: Client): number {
  let bytes = 0;
  for (const node of client instanceof Cluster ? client.nodes() : [client]) {
    // A node that has not been used has no socket, whatever its type says.
    bytes += (node as Partial<Redis>).stream?.bytesRead ?? 0;
  }
  return bytes;
}

/** So that the next client finds the Cluster even if the node in the URL is gone. */
export function rememberNodes(address: Address, client: Client): void {
  if (!(client instanceof Cluster)) return;
  knownNodes.set(
    address,
    client.nodes().map(({ options: { host, port } }) => ({ host, port })),
  );
}

export function masters(client: Client): Redis[] {
  return client instanceof Cluster ? client.nodes("master") : [client];
}

/** Warns if Redis may evict keys. It never rejects: hosted Redis may hide its policy, and that must not stop anything. */
export async function warnOfEviction(client: Client, log: Logger): Promise<void> {
  const reports = await Promise.all(masters(client).map((server) => server.info("memory").catch(() => "")));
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
