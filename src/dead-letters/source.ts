import type { Logger } from "pino";
import type { Registry } from "../registry/registry.js";
import type { LetterStore } from "../transports/contract.js";

/** What the dead-letter operations need of a room. */
export interface LetterSource {
  readonly queue: string;
  store(): Promise<LetterStore>;
  /** Rejects with a ConfigError if there are no handlers, so only a dry run and an edit may call it. */
  registry(): Promise<Registry>;
  readonly log: Logger;
}
