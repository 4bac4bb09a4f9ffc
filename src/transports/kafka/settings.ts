import type { KafkaConfig } from "kafkajs";

/**
 * Passed to kafkajs, and takes precedence over the URL. `clientId` is "postroom" by default,
 * `connectionTimeout` 4,000 ms and `requestTimeout` 8,000 ms.
 */
export type KafkaSettings = Pick<KafkaConfig, (typeof SETTINGS)[number]>;

export const SETTINGS = [
  "clientId",
  "ssl",
  "sasl",
  "connectionTimeout",
  "requestTimeout",
  "socketFactory",
] as const;
