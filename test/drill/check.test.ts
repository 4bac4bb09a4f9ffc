import { describe, expect, it } from "vitest";
import { check, passes } from "../../drill/check.js";
import { schedule } from "../../drill/faults.js";

const message = (n, more = {}) => {
  return {
    n,
    key: "k",
    acknowledged: true,
    expected: "handled",
    steps: ["apply"],
    body: `{"n":${n}}`,
    ...more,
  };
};
const letter = (n, reason) => ({ reason, body: `{"n":${n}}` });

/** The journal is written as "start 1, ok 1, start 1 audit". */
function judge(sent, notes: string, letters = []) {
  const journal = (notes ? notes.split(", ") : []).map((note) => {
    const [event, n, step = "apply"] = note.split(" ");
    return [event, Number(n), step];
  });
  const verdict = check({ sent, journal, letters });
  return { ...verdict, passed: passes(verdict) };
}

const two = [message(1), message(2)];
const invalid = (n) => message(n, { expected: "invalid", steps: [] });

describe("the checker passes", () => {
  it("messages handled in order, through a retry and a killed run", () => {
    expect(judge(two, "start 1, failed 1, start 1, start 1, ok 1, start 2, ok 2")).toMatchObject({
      passed: true,
      handled: 2,
      cutShort: 1,
      repeats: 0,
    });
  });

  it("repeats, and counts those that come after the next message of the key", () => {
    const notes = "start 1, ok 1, start 1, ok 1, start 2, ok 2, start 1, ok 1";
    expect(judge(two, notes)).toMatchObject({ passed: true, repeats: 2, lateRepeats: 1 });
  });

  it("different keys in any order", () => {
    expect(judge([message(1), message(2, { key: "j" })], "start 2, ok 2, start 1, ok 1").passed).toBe(true);
  });

  it("a send that was not acknowledged, stored or not", () => {
    const sent = [message(1, { acknowledged: false }), message(2)];
    expect(judge(sent, "start 2, ok 2")).toMatchObject({ passed: true, acknowledged: 1 });
    expect(judge(sent, "start 2, ok 2, start 1, ok 1").passed).toBe(true);
  });

  it("a harmless message that was blamed for two deaths, and counts it", () => {
    const verdict = judge(two, "start 1, start 1, start 2, ok 2", [letter(1, "crashed")]);
    expect(verdict).toMatchObject({ passed: true, blamed: 1 });
  });
});

describe("the checker fails", () => {
  const audited = message(1, { steps: ["apply", "audit"] });
  const failing = message(1, { expected: "failed" });

  it.each([
    ["a message that never ran", two, "start 2, ok 2", [], { lost: [1] }],
    ["a run that was cut short and never repeated", [message(1)], "start 1", [], { lost: [1] }],
    ["a retry that never came", [message(1)], "start 1, failed 1", [], { lost: [1] }],
    ["a listener that never ran", [audited], "start 1, ok 1", [], { lost: [1] }],
    ["a missing letter", [failing], "start 1, gave-up 1", [], { lost: [1] }],
    ["two messages swapped", two, "start 2, ok 2, start 1, ok 1", [], { outOfOrder: [2] }],
    ["two of one key side by side", two, "start 1, start 2, ok 1, ok 2", [], { outOfOrder: [2] }],
    [
      "a retry that was overtaken",
      two,
      "start 1, failed 1, start 2, ok 2, start 1, ok 1",
      [],
      { outOfOrder: [2] },
    ],
    [
      "a listener that was overtaken",
      [audited, message(2)],
      "start 1, ok 1, start 2, ok 2, start 1 audit, ok 1 audit",
      [],
      { outOfOrder: [2] },
    ],
    [
      "a swap across an invalid message",
      [message(1), invalid(2), message(3)],
      "start 3, ok 3, start 1, ok 1",
      [letter(2, "invalid")],
      { outOfOrder: [3] },
    ],
    ["a letter for a good message", [message(1)], "", [letter(1, "failed")], { wrong: [1] }],
    [
      "a letter before the last attempt",
      [failing],
      "start 1, failed 1",
      [letter(1, "failed")],
      { wrong: [1] },
    ],
    ["two letters for one", [invalid(1)], "", [letter(1, "invalid"), letter(1, "invalid")], { wrong: [1] }],
    [
      "a letter with other bytes",
      [invalid(1)],
      "",
      [{ reason: "invalid", body: '{"n":1 }' }],
      { wrong: [1] },
    ],
    ["a run of an invalid message", [invalid(1)], "start 1, ok 1", [letter(1, "invalid")], { wrong: [1] }],
    ["a run of what nobody sent", [message(1)], "start 1, ok 1, start 7, ok 7", [], { wrong: [7] }],
    ["a drill that sent nothing", [], "", [], { acknowledged: 0 }],
  ])("%s", (_, sent, notes, letters, finding) => {
    expect(judge(sent, notes, letters)).toMatchObject({ passed: false, ...finding });
  });
});

it("a seed fixes the schedule, which has every kind of fault in each pass", () => {
  const faults = schedule(7, 2, 1000);
  expect(schedule(7, 2, 1000)).toEqual(faults);
  expect(schedule(8, 2, 1000)).not.toEqual(faults);
  for (const pass of [faults.slice(0, 6), faults.slice(6)]) {
    expect(new Set(pass.map(({ kind }) => kind)).size).toBe(6);
  }
});
