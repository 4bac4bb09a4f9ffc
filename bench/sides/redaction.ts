// Masking has no public entry without a queue, whose cost would hide its own. So this side calls it as a worker does.
import { pino } from "pino";
import { handler, message } from "postroom";
import { z } from "zod";
import { letterOf } from "../../src/dead-letters/letter-of.js";
import { dispatch } from "../../src/dispatch/dispatch.js";
import { Run } from "../../src/dispatch/run.js";
import { Services } from "../../src/dispatch/services.js";
import { Watchdog } from "../../src/dispatch/watchdog.js";
import { maskLetter, redactionOfLetter } from "../../src/redaction/letter.js";
import { unmaskEdit } from "../../src/redaction/unmask-edit.js";
import { Registry } from "../../src/registry/registry.js";
import { dispatchSettings } from "../../src/registry/settings.js";
import { FailureLog } from "../../src/worker/failure-log.js";

const SHAPES = {
  people: (n: number): unknown => ({ name: `Person ${n}`, email: `p${n}@example.com`, age: 20 + (n % 60) }),
  numbers: (n: number): unknown => 1_000_000 + n,
};

interface Order {
  readonly rows: number;
  readonly shape: keyof typeof SHAPES;
  readonly redact: readonly string[];
}

/** Milliseconds of CPU time. */
export type Costs = Record<"parse" | "failure" | "log" | "letter" | "edit", number>;

const PASSES = 7;

/** The cheapest of several passes: the others also pay for the compiler and for earlier garbage. */
async function cheapest<T>(prepare: () => Promise<T> | T, work: (prepared: T) => unknown): Promise<number> {
  let least = Infinity;
  for (let pass = 0; pass < PASSES; pass++) {
    const prepared = await prepare();
    const start = process.cpuUsage();
    work(prepared);
    const { user, system } = process.cpuUsage(start);
    least = Math.min(least, (user + system) / 1000);
  }
  return least;
}

export async function costs({ rows, shape, redact }: Order): Promise<Costs> {
  const values = Array.from({ length: rows }, (_, n) => SHAPES[shape](n));
  const body = JSON.stringify({ rows: values });
  const type = message("Import", z.looseObject({}), { redact });
  const refuse = handler(type, {
    name: "refuse",
    handle() {
      throw new Error(`The last row was refused: ${JSON.stringify(values.at(-1))}`);
    },
  });
  const registry = await Registry.build([refuse], dispatchSettings({ retry: { attempts: 1 } }), "work");
  let line = "";
  const log = pino({}, { write: (text: string) => void (line = text) });
  const deps = {
    log,
    services: new Services(),
    watchdog: new Watchdog(),
    publish: async (): Promise<void> => {},
  };
  const fail = async () => {
    const record = { body, type: type.name, key: null, headers: [] };
    const run = new Run(registry, deps, "default", { record, nativeId: "a", progress: undefined });
    const outcome = await dispatch(run);
    if (outcome.kind !== "dead") throw new Error(`The message ended as "${outcome.kind}".`);
    return { run, outcome };
  };
  const { run, outcome } = await fail();
  const letter = letterOf(run, outcome, "row 1");
  const shown = JSON.parse(maskLetter(letter).body ?? "") as { rows: unknown[] };
  const edited = JSON.stringify({ rows: shown.rows.slice(1) });

  const parse = await cheapest(String, () => JSON.parse(body));
  const failure = await cheapest(fail, (failed) =>
    new FailureLog(log).stepFailed(failed.run, failed.outcome, 1),
  );
  if (!line.includes("[redacted]")) throw new Error(`The failure was logged with no mask: ${line}`);
  return {
    parse,
    failure,
    log: await cheapest(fail, (failed) =>
      failed.run.enter("refuse").log.info({ payload: failed.run.payload }),
    ),
    letter: await cheapest(String, () => maskLetter(letter)),
    edit: await cheapest(String, () => {
      if (!unmaskEdit(edited, redactionOfLetter(letter).payload(body), body))
        throw new Error("The edit was refused.");
    }),
  };
}
