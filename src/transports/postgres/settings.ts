import type { PoolConfig } from "pg";

/**
 * Options for pg's pool, such as `max`, `ssl` or a `password` function. Settings in the URL take precedence.
 */
export type PostgresSettings = Omit<PoolConfig, "connectionString" | "types">;
