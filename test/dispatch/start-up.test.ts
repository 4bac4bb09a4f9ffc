import { pino } from "pino";
import { action, convert, handler, listener, message, rules, validator } from "postroom";
import { expect, test } from "vitest";
import { z } from "zod";
import { deliver, handles, Job, listens } from "./setup.js";

const problems = (handlers) =>
  deliver(handlers).then(
    () => "none",
    (error) => `${error.name}: ${error.message}`,
  );

test("a worker with no steps is refused", async () => {
  expect(await problems([Job])).toMatch(/^ConfigError: There are no steps/);
});

test("every problem is reported at once, with where it is", async () => {
  const [A, B] = [message("A", z.null()), message("B", z.null())];
  const text = await problems([
    message("JOB", z.null()),
    listens("twice"),
    listens("twice"),
    handles("record"),
    handles("archive"),
    convert(A, B, () => null),
    convert(B, A, () => null),
    action(Job, { name: "notify", handle() {} }),
    rules({ group: "g", type: "Jobs", rules: [{ id: 1, when: { n: { $gtt: 1 } }, then: "notfy" }] }),
  ]);
  expect(text).toMatch(/^ConfigError: 7 problems/);
  for (const part of [
    /"Job" \(test.dispatch.setup\.ts:\d+\) and "JOB" \(test.dispatch.start-up\.test\.ts:\d+\)/,
    /Two steps are named "twice"/,
    /"archive" can never run/,
    /cycle: A → B → A/,
    /unknown type "Jobs". Did you mean "Job"/,
    /rule "g\/1".*Unknown operator "\$gtt"/,
    /unknown action "notfy". Did you mean "notify"/,
  ]) {
    expect(text).toMatch(part);
  }
});

const group = (extra = {}) =>
  rules({ group: "g", type: "Job", rules: [{ id: 1, when: {}, then: "a" }], ...extra });
const Other = message("Other", z.null());
test.each([
  [/Two message types.*"job"/, () => message("X", z.null(), { aliases: ["job"] })],
  [/"X" is defined twice.*loaded twice/, () => [1, 2].map(() => message("X", z.null()))],
  [/Two steps are named "g\/1"/, () => [listens("g/1"), action(Job, { name: "a", handle() {} }), group()]],
  [/"a", which does not take Job/, () => [action(Other, { name: "a", handle() {} }), group()]],
  [/could not be loaded: no database/, () => rules(() => Promise.reject(new Error("no database")))],
  [/Other has two conversions/, () => [convert(Other, Job, Object), convert(Other, Job, Object)]],
  [/cycle: Other → Other/, () => convert(Other, Other, Object)],
  [/canhandle is not an option. Did you mean "canHandle"/, () => listens("l", { canhandle() {} })],
  [/retry.attempts is 0/, () => listens("l", { retry: { attempts: 0 } })],
  [/handle is missing/, () => listener(Job, { name: "l" })],
  [/name is missing/, () => handler(Other)],
  [/Is an import missing or circular/, () => listener(undefined, { name: "l", handle() {} })],
  [/must be a message type/, () => listener("Job", { name: "l", handle() {} })],
  [/Wrap a function in spec/, () => validator(Job, () => true)],
  [/must be a Standard Schema/, () => message("X", { n: "number" })],
  [/its name is missing/, () => message(undefined, z.null())],

  [/extends is/, () => listens("l", {}, message("X", z.null(), { extends: Job }))],
  [
    /extends is/,
    () => [
      action(Other, { name: "a", handle() {} }),
      group({ type: "X" }),
      message("X", z.null(), { extends: [undefined] }),
    ],
  ],
  [/second argument must be a message type/, () => convert(Other, undefined, Object)],
  [/not a definition/, () => () => {}],
])("is refused: %s", async (problem, definitions) => {
  const text = await problems([handles("h"), definitions()]);
  expect(text).toMatch(/^ConfigError/);
  expect(text).toMatch(problem);
});

test("a definition given twice is one definition", async () => {
  const step = listens("l");
  expect((await deliver([step, [step, Job]])).ran).toEqual(["l"]);
});

test("it warns when only file order ranks two handlers", async () => {
  const warnings = async (handlers) => {
    const lines = [];
    await deliver(handlers, { logger: pino({}, { write: (line) => lines.push(JSON.parse(line).msg) }) });
    return lines;
  };
  const canHandle = () => true;
  const here = handler(Job, { name: "here", canHandle, handle() {} });
  expect(await warnings([here, handles("there", { canHandle })])).toEqual([
    expect.stringMatching(/Only file order puts handler "here".*before "there"/),
  ]);
  expect(await warnings([here, handles("there", { canHandle, priority: 1 })])).toEqual([]);
  expect(await warnings([handles("a", { canHandle }), handles("b", { canHandle })])).toEqual([]);
});
