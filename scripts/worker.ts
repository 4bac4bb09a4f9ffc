// Runs the handlers folder on the queue at POSTROOM_URL, until Ctrl-C or SIGTERM.
//
//   npm run worker
//   npm run worker -- --drain    ends once the queue is empty
import { parseArgs } from "node:util";
import { createPostroom, loadHandlers } from "postroom";

const { values } = parseArgs({ options: { drain: { type: "boolean" } } });

const room = createPostroom({
  handlers: await loadHandlers("handlers"),
  // The place to page someone. Redacted values are masked already.
  onDead: (letter) => console.error(`Dead letter ${letter.id}: ${letter.reason}, cause ${letter.cause}.`),
});

// The library installs no signal handlers. Closing lets running messages finish, and hands the rest back.
for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, () => void room.close());

try {
  // `done` rejects if the worker cannot go on, so the process fails and its supervisor restarts it.
  const totals = values.drain ? await room.drain() : await (await room.work()).done;
  console.log(`Handled ${totals.handled}, dead ${totals.dead}.`);
} finally {
  await room.close();
}
