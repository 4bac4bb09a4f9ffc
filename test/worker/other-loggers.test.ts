// The `logger` option is typed as pino's, but anything with `child` has always passed its check.
import { handler, message } from "postroom";
import { createHarness } from "postroom/testing";
import { expect, test, vi } from "vitest";
import { z } from "zod";
import { rig } from "./rig.js";

const CARD = "4111111111111111";
const Payment = message("Payment", z.object({ card: z.string() }), { redact: ["card"] });
const charge = handler(Payment, {
  name: "charge",
  handle({ card }, { log }) {
    log.info(`charging ${card}`);
    log.child({ part: 1 }).warn({ card }, "from a child");
    log.verbose?.(`still charging ${card}`);
    throw new Error("The gateway is down");
  },
});

const methods = (lines, ...levels) =>
  Object.fromEntries(levels.map((level) => [level, (...parts) => void lines.push(parts)]));

const LOGGERS = {
  "a fake that is its own child": (lines) => ({
    ...methods(lines, "info", "warn", "error"),
    child() {
      return this;
    },
  }),
  "a fake whose child returns nothing": (lines) => ({
    ...methods(lines, "info", "warn", "error"),
    child: vi.fn(),
  }),
  "a class with private fields and, as in bunyan, a levels method": (lines) => {
    class Logger {
      #lines = lines;
      child = () => new Logger();
      levels() {}
      info(...parts) {
        this.#lines.push(parts);
      }
      warn = this.info;
      error = this.info;
    }
    return new Logger();
  },
  "one shaped like winston": (lines) => ({
    ...methods(lines, "error", "warn", "info", "verbose"),
    levels: { error: 0, warn: 1, info: 2, verbose: 4 },
    transports: [],
    isLevelEnabled: () => true,
    child() {
      return Object.create(this);
    },
  }),
};

test.each(Object.keys(LOGGERS))("a worker retries, buries and masks with %s", async (name) => {
  const lines = [];
  const room = rig().open([charge], { logger: LOGGERS[name](lines) });
  await room.send(Payment, { card: CARD });
  expect(await room.drain()).toMatchObject({ retried: 2, dead: 1 });
  expect(await room.deadLetters().summary()).toMatchObject([{ error: "The gateway is down" }]);
  expect(lines).toContainEqual(["charging [redacted]"]);
  expect(JSON.stringify(lines)).not.toContain(CARD);
  const line = [expect.objectContaining({ step: "charge" }), "A message became a dead letter"];
  expect(lines).toContainEqual(name.includes("winston") ? line.reverse() : line);
});

test("the harness takes such a logger too", async () => {
  const logger = { info: vi.fn() };
  const { errors } = await createHarness({ handlers: [charge], logger }).deliver(Payment, { card: CARD });
  expect(errors).toMatchObject([{ message: "The gateway is down" }]);
  expect(logger.info).toHaveBeenCalledWith("charging [redacted]");
});
