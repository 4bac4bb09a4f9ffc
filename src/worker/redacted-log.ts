import type { Logger } from "pino";
import type { Run } from "../dispatch/run.js";
import { redactedLogger } from "../redaction/logger.js";

export function redactLog(log: Logger, run: Run): Logger {
  return redactedLogger(run.deps.log, { ...log.bindings(), messageId: run.id }, run);
}
