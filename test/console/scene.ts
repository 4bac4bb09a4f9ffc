import { join } from "node:path";
import { pino } from "pino";
import { createPostroom } from "postroom";
import { afterAll, onTestFinished } from "vitest";
import { project, ROOT, startCli } from "../support/cli.js";
import { collect, until } from "../support/wait.js";
import { audit, charge, refuseMarked } from "./handlers/payments.js";

export const HANDLERS = join(ROOT, "test/console/handlers");
export const CARD = "4111111111111111";

/** Invalid unless given a currency that the schema knows. Its numbers would not survive a float. */
export const payment = (n: number, fields = '"currency":"GBP"') => ({
  type: "payment",
  key: `order-${n}`,
  body: `{"n":${n},"amount":19.90,"ref":12345678901234567890,"card":"${CARD}",${fields}}`,
});

export const payments = (count: number) => Array.from({ length: count }, (_, n) => payment(n));

/** `postroom/console` from the build, since only that has the page. The tests' rooms come from the source. */
export const builtConsole = () => import(join(ROOT, "dist/console/index.js"));

/** A `cleanUp` for what a whole file shares. */
export function fileCleanUp() {
  const tasks = [];
  afterAll(async () => {
    for (const task of tasks.reverse()) await task();
  });
  return (task) => void tasks.push(task);
}

/** A queue file in a project that has no handlers folder. */
export function scene(cleanUp = onTestFinished) {
  const cwd = project({}, cleanUp);
  const url = `sqlite:${join(cwd, "queue.db")}`;
  const room = createPostroom({
    url,
    handlers: [charge, audit, refuseMarked],
    logger: pino({ enabled: false }),
  });
  cleanUp(() => room.close());
  const letters = (queue = "default") => collect(room.deadLetters({ queue }).list({}, { reveal: true }));
  return {
    cwd,
    url,
    room,
    letters,
    /** Sends the messages, works them off, and gives the queue's letters. */
    async fail(messages, queue = "default") {
      await room.sendRaw(messages, { queue });
      await room.drain({ queues: [queue] });
      return letters(queue);
    },
    async serve(flags = [], env = {}) {
      const run = startCli(["console", "--port", "0", "--json", "--url", url, ...flags], {
        cwd,
        env,
        cleanUp,
      });
      await until(
        "the console prints its URL",
        () => run.stdout.endsWith("\n") || run.child.exitCode !== null,
      );
      if (run.child.exitCode !== null) throw new Error(run.stderr);
      return Object.assign(run, { url: JSON.parse(run.stdout).url });
    },
  };
}
