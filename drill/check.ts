// Checks the result of a drill, using only three files. It imports nothing from postroom, and trusts none of its
// counters.
import { readFileSync } from "node:fs";
import { join } from "node:path";

/** A line of sent.jsonl, in the order sent. A send that was rejected may be stored or not. */
export interface Sent {
  readonly n: number;
  readonly key: string;
  readonly acknowledged: boolean;
  /** "handled", or the reason of the dead letter that it must become. */
  readonly expected: string;
  /** The steps that must succeed or give up. */
  readonly steps: readonly string[];
  readonly body: string;
}

/**
 * A line of journal.jsonl. All workers append to the one file, so its order needs no clock. "ok" and
 * "gave-up" end a step; "failed" is an attempt that is to be repeated.
 */
export type Note = readonly [
  event: "start" | "ok" | "failed" | "gave-up",
  n: number,
  step: string,
  pid?: number,
];

export interface Evidence {
  readonly sent: readonly Sent[];
  readonly journal: readonly Note[];
  /** What `dlq export` printed. */
  readonly letters: readonly { readonly reason: string; readonly body?: string | null }[];
}

export interface Verdict {
  readonly acknowledged: number;
  readonly handled: number;
  readonly letters: number;
  /** Runs that never ended, since their worker was killed. They show that the injected failures had an effect. */
  readonly cutShort: number;
  /** Runs of a step that had already ended. At-least-once delivery allows them. */
  readonly repeats: number;
  /** Of those, the ones that ended after a later message of their key had started. */
  readonly lateRepeats: number;
  /**
   * `crashed` dead letters for harmless messages: the drill killed their worker twice while they ran alone.
   */
  readonly blamed: number;
  /** Neither handled nor a dead letter. This and the next two list message numbers, and must be empty. */
  readonly lost: readonly number[];
  /** Started before the message ahead of it in its key had ended. */
  readonly outOfOrder: readonly number[];
  /**
   * Has a dead letter that is a duplicate, is premature, or has the wrong reason or bytes. Or a step ran that
   * must never run.
   */
  readonly wrong: readonly number[];
}

/** The positions of one message's events in the journal. */
interface History {
  readonly firstStart: number;
  readonly ends: Map<string, number>;
  readonly repeats: number[];
}

export function readEvidence(dir: string): Evidence {
  const read = (name: string) =>
    readFileSync(join(dir, `${name}.jsonl`), "utf8")
      .split("\n")
      .filter(Boolean)
      .map((line) => JSON.parse(line));
  return { sent: read("sent"), journal: read("journal"), letters: read("letters") };
}

export function passes({ acknowledged, lost, outOfOrder, wrong }: Verdict): boolean {
  return acknowledged > 0 && lost.length + outOfOrder.length + wrong.length === 0;
}

export function check({ sent, journal, letters }: Evidence): Verdict {
  const histories = historiesOf(journal);
  const known = new Map(sent.map((message) => [message.n, message]));
  const wrong = new Set([...histories.keys()].filter((n) => !known.get(n)?.steps.length));
  const reasons = new Map<number, string>();
  for (const { reason, body } of letters) {
    const n = Number(/"n":(\d+)/.exec(body ?? "")?.[1] ?? -1);
    if (reasons.has(n) || known.get(n)?.body !== body) wrong.add(n);
    reasons.set(n, reason);
  }

  const counts = { acknowledged: 0, handled: 0, letters: 0, repeats: 0, lateRepeats: 0, blamed: 0 };
  const lost: number[] = [];
  const outOfOrder: number[] = [];
  const ahead = new Map<string, { end: number; repeats: readonly number[] }>();
  for (const { n, key, acknowledged, expected, steps } of sent) {
    if (!acknowledged) continue;
    counts.acknowledged++;
    const history = histories.get(n);
    const reason = reasons.get(n);
    const end = Math.max(-1, ...steps.map((step) => history?.ends.get(step) ?? Infinity));

    if (reason !== undefined) counts.letters++;
    else if (expected === "handled" && end < Infinity) counts.handled++;
    else lost.push(n);
    if (reason === "crashed" && expected !== "crashed") counts.blamed++;
    else if (reason !== undefined && reason !== expected) wrong.add(n);
    else if (reason !== undefined && reason !== "crashed" && end === Infinity) wrong.add(n);

    if (!history) continue;
    const before = ahead.get(key);
    if (before && history.firstStart < before.end) outOfOrder.push(n);
    counts.repeats += history.repeats.length;
    counts.lateRepeats += before?.repeats.filter((at) => at > history.firstStart).length ?? 0;
    // A message that died with its worker has no end in the journal. Its successor must still start later.
    const isCrash = reason === "crashed" && end === Infinity;
    ahead.set(key, { repeats: history.repeats, end: isCrash ? history.firstStart : end });
  }
  const starts = journal.filter(([event]) => event === "start").length;
  return { ...counts, cutShort: 2 * starts - journal.length, lost, outOfOrder, wrong: [...wrong] };
}

function historiesOf(journal: readonly Note[]): Map<number, History> {
  const histories = new Map<number, History>();
  journal.forEach(([event, n, step], at) => {
    const history = histories.get(n) ?? { firstStart: at, ends: new Map<string, number>(), repeats: [] };
    histories.set(n, history);
    if (event === "start") return;
    if (history.ends.has(step)) history.repeats.push(at);
    else if (event !== "failed") history.ends.set(step, at);
  });
  return histories;
}
