// Replays a selection of the dead letters at POSTROOM_URL, but only if all of them pass a dry run.
//
//   npm run replay -- --type UI_UPDATE --since 2h --dry-run
//   npm run replay -- --cause 9f2c41ab --rate 50
import { parseArgs } from "node:util";
import { createPostroom, loadHandlers } from "postroom";

const { values } = parseArgs({
  options: {
    cause: { type: "string" },
    type: { type: "string" },
    since: { type: "string" },
    all: { type: "boolean" },
    rate: { type: "string", default: "100" },
    "dry-run": { type: "boolean" },
  },
});
// An empty selection is refused: it takes `all` to mean every dead letter.
const { rate, "dry-run": onlyTry, ...selection } = values;

// A dry run needs the handlers. A plain replay does not.
const room = createPostroom({ handlers: await loadHandlers("handlers") });
const dead = room.deadLetters();

const stop = new AbortController();
process.on("SIGINT", () => stop.abort());

try {
  for (const { cause, count, error } of await dead.summary(selection)) {
    console.log(`${count} with cause ${cause}: ${JSON.stringify(error)}`);
  }

  // This decodes, validates and routes with the current code. It cannot know whether a handler will succeed.
  const { selected, wouldPass, wouldFail } = await dead.replay(selection, {
    dryRun: true,
    signal: stop.signal,
  });
  console.log(`Of ${selected}, ${wouldPass} would pass and ${wouldFail} would fail.`);

  if (wouldFail > 0) process.exitCode = 1;
  else if (!onlyTry) {
    const { replayed } = await dead.replay(selection, { rate: Number(rate), signal: stop.signal });
    console.log(`Replayed ${replayed}.`);
  }
} catch (error) {
  console.error(error instanceof Error ? error.message : error);
  process.exitCode = 1;
} finally {
  await room.close();
}
