import type { Logger } from "pino";
import type { Registry } from "../registry/registry.js";
import type { LetterStore } from "../transports/contract.js";
import type { PayloadReader } from "./payload-reader.js";

/** What the dead-letter operations need of a room. */
export interface LetterSource {
  readonly queue: string;
  store(): Promise<LetterStore>;
  /** Rejects with a ConfigError if there are no handlers, so only a dry run and an edit may call it. */
  registry(): Promise<Registry>;
  /** Loads the handlers if there are any, so call it only to show or filter payloads. */
  payloads(): Promise<PayloadReader>;
  readonly log: Logger;
}
