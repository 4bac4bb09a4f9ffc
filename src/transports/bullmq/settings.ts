import type { ClusterNode, ClusterOptions, RedisOptions } from "ioredis";

/**
 * Options for ioredis, such as `tls`, `password` or `sentinels` with `name`. What the URL says wins.
 * postroom reconnects and retries by itself, so ioredis's options for that have no effect.
 */
export type RedisSettings = Omit<RedisOptions, "keyPrefix"> & {
  /** BullMQ's key prefix. Default: `bull`, or on a Cluster `{bull}` unless the queue's name has a `{tag}`. */
  readonly prefix?: string | undefined;
  /**
   * Connects to a Redis Cluster through the URL's host, and through `nodes` if that is away. The other
   * fields go to ioredis's Cluster. Default: false.
   */
  readonly cluster?: boolean | (ClusterOptions & { readonly nodes?: readonly ClusterNode[] }) | undefined;
};
