import { ignore, isThenable } from "../base/maybe-async.js";
import { checkSize } from "../decode/body.js";
import { isConnectWrapper } from "../decode/connect.js";
import { readJson } from "../decode/payload-source.js";
import { byteLength } from "../records/record.js";
import type { Run } from "./run.js";

/** Parsed, a body can take 25 times its size, so a larger one could be what exhausts the memory. */
const LARGEST_OPENED = 2 ** 20;

/**
 * Finds the type and id of a message that crashes the process. A codec, an `envelope` function or a function
 * of `inbound` could be the cause of the crash, so if there is one the body is not parsed.
 */
export function identify(run: Run): void {
  const { registry, record } = run;
  const inbound = registry.decoder.inboundFor(record, run.queue);
  if (typeof inbound?.type === "function") return;
  const named = registry.decoder.find(inbound?.type.name ?? record.type ?? record.jobName ?? run.queue);
  run.wireRoute = named && registry.route(named);
  if (inbound || registry.settings.envelope || [...registry.routes.keys()].some((type) => type.options.codec))
    return;
  if (byteLength(record.body) > LARGEST_OPENED) return;
  try {
    checkSize(record.body, registry.settings.limits);
    // Opening this wrapper runs the schema, which could be what crashes the process too.
    if (isConnectWrapper(readJson(record.body)?.value)) return;
    const decoded = registry.decoder.decode(record, run.queue);
    if (isThenable(decoded)) return void decoded.then(ignore, ignore);
    run.wireRoute = registry.route(decoded.type);
    run.wireId = decoded.id;
  } catch {
    // The dead letter then has only what the record says outside its body.
  }
}
