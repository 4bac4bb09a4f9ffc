import type { PoolConfig } from "pg";

/** Options for pg's pool, such as `max`, `ssl` or a `password` function. What the URL says wins. */
export type PostgresSettings = Omit<PoolConfig, "connectionString" | "types">;
