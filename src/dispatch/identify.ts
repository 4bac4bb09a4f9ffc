import { ignore, isThenable } from "../base/maybe-async.js";
import type { Run } from "./run.js";

/**
 * Finds the type and id of a message that kills the process. A codec or an `envelope` function could be
 * what kills it, so where there is one the body is not opened.
 */
export function identify(run: Run): void {
  const { registry, record } = run;
  const named = registry.decoder.find(record.type ?? record.jobName ?? run.queue);
  run.wireRoute = named && registry.route(named);
  if (registry.settings.envelope || [...registry.routes.keys()].some((type) => type.options.codec)) return;
  try {
    const decoded = registry.decoder.decode(record, run.queue);
    if (isThenable(decoded)) return void decoded.then(ignore, ignore);
    run.wireRoute = registry.route(decoded.type);
    run.wireId = decoded.id;
  } catch {
    // The letter then has only what the record says outside its body.
  }
}
