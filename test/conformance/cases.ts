import { test } from "vitest";
import { scene } from "./scene.js";
import type { Fault, Place, Skippable, Subject } from "./subject.js";

interface Needs {
  readonly place?: "withOutage" | "withRefusedLetters";
  readonly ability?: Skippable;
}

type Body = (given: ReturnType<typeof scene<Place>> & { fault: Fault; subject: Subject }) => Promise<void>;

/** Defines one test, which gets a queue of its own. */
export type Case = (name: string, body: Body, needs?: Needs) => void;

export function casesOf(subject: Subject, topic: string): Case {
  return (name, body, { place: kind = "fresh", ability } = {}) => {
    test.concurrent(`${topic}: ${name}`, { timeout: 150_000 }, async ({ onTestFinished, skip }) => {
      const reason = ability && subject.skips?.[ability];
      if (reason) skip(reason);
      const place = await subject[kind](onTestFinished);
      const { url, queue } = place;
      await body({ ...scene(subject, { url, queue }, onTestFinished), fault: place, subject });
    });
  };
}
