// Dispatch has no public entry without a queue or the harness's bookkeeping, so this side calls it as a worker does.
import { pino } from "pino";
import { handler, message } from "postroom";
import { dispatch } from "../../src/dispatch/dispatch.js";
import { Registry } from "../../src/registry/registry.js";
import { type Arrival, Run } from "../../src/dispatch/run.js";
import { Services } from "../../src/dispatch/services.js";
import { dispatchSettings } from "../../src/registry/settings.js";
import { Watchdog } from "../../src/dispatch/watchdog.js";
import { NO_HEADERS } from "../../src/records/record.js";
import { Stopwatch } from "./stopwatch.js";
import { expectCount, payloads, type Result, schema, typeName, type Update } from "./workload.js";

interface Order {
  readonly count: number;
  readonly types: number;
  readonly isAsync?: boolean;
}

const DISTINCT = 5000;
const bodies = Array.from(payloads({ first: 0, count: DISTINCT }), (update) => JSON.stringify(update));

let checksum = 0;

/** An untimed warm-up of a fifth as many passes goes first, for the JIT compiler. */
async function timePasses(count: number, pass: () => unknown): Promise<Result> {
  const passes = Math.ceil(count / DISTINCT);
  for (let done = 0; done < passes / 5; done++) await pass();
  checksum = 0;
  const stopwatch = new Stopwatch();
  for (let done = 0; done < passes; done++) await pass();
  const result = stopwatch.stop(passes * DISTINCT);
  expectCount("The checksum of what was handled", checksum, (passes * DISTINCT * (DISTINCT + 1)) / 2);
  return result;
}

function arrivalsOf({ types }: Order): Arrival[] {
  return bodies.map((body, n) => ({
    record: { body, type: typeName(n, types), key: null, headers: NO_HEADERS },
    nativeId: String(n),
    progress: undefined,
  }));
}

/** It makes the registry and the records too: V8 sizes its young heap by such work, and that moves the rate. */
export async function bare(order: Order): Promise<Result> {
  await registryOf(order);
  const arrivals = arrivalsOf(order);
  return timePasses(order.count, () => {
    for (const { record } of arrivals) checksum += schema.parse(JSON.parse(record.body as string)).n + 1;
  });
}

/** Every message is offered to all five handlers of its type, and the last takes it. */
function registryOf({ types, isAsync }: Order): Promise<Registry> {
  const handle = isAsync
    ? async (m: Update): Promise<void> => void (checksum += m.n + 1)
    : (m: Update): void => void (checksum += m.n + 1);
  const handlers = Array.from({ length: types }, (_, n) => {
    const type = message(typeName(n, types), schema);
    return [4, 3, 2, 1, 0].map((rank) =>
      handler(type, {
        name: `link-${n}-${rank}`,
        priority: rank,
        canHandle: (m) => m.StatusValue >= rank * 1000,
        handle,
      }),
    );
  });
  return Registry.build(handlers, dispatchSettings({}), "work");
}

export async function postroom(order: Order): Promise<Result> {
  const registry = await registryOf(order);
  const arrivals = arrivalsOf(order);
  const deps = {
    log: pino(),
    services: new Services(),
    watchdog: new Watchdog(),
    publish: async (): Promise<void> => {},
  };
  return timePasses(order.count, async () => {
    for (const arrival of arrivals) {
      const result = dispatch(new Run(registry, deps, "default", arrival));
      const outcome = "then" in result ? await result : result;
      if (outcome.kind !== "done") throw new Error(`A message ended as "${outcome.kind}".`);
    }
  });
}
