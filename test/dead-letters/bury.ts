import { pino } from "pino";
import { letterOf } from "../../src/dead-letters/letter-of.js";
import { dispatch } from "../../src/dispatch/dispatch.js";
import { Registry } from "../../src/registry/registry.js";
import { Run } from "../../src/dispatch/run.js";
import { Services } from "../../src/dispatch/services.js";
import { dispatchSettings } from "../../src/registry/settings.js";
import { Watchdog } from "../../src/dispatch/watchdog.js";

/** Dispatches one record with no broker and no retries, and returns its letter. */
export async function bury(handlers, record, source = "row 1") {
  const registry = await Registry.build(handlers, dispatchSettings({ retry: { attempts: 1 } }), "inspect");
  const watchdog = new Watchdog();
  const around = { log: pino({ level: "silent" }), services: new Services(), watchdog, async publish() {} };
  const arrival = {
    record: { key: null, headers: [], ...record },
    nativeId: "native-1",
    progress: undefined,
  };
  const run = new Run(registry, around, "default", arrival);
  const outcome = await dispatch(run);
  watchdog.close();
  if (outcome.kind !== "dead") throw new Error(`The message is not dead but ${outcome.kind}.`);
  return letterOf(run, outcome, source);
}
