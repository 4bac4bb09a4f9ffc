import { handler, listener, message } from "postroom";
import { createHarness } from "postroom/testing";
import { z } from "zod";

export const Job = message("Job", z.object({ n: z.number() }));

export const handles = (name, options = {}, type = Job) => handler(type, { name, handle() {}, ...options });
export const listens = (name, options = {}, type = Job) => listener(type, { name, handle() {}, ...options });

export const deliver = (handlers, options = {}, sendOptions = {}) =>
  createHarness({ handlers, ...options }).deliver(Job, { n: 1 }, sendOptions);

/** A function that throws on its first `times` calls, and then returns `result`. */
export function failing(times = Infinity, thrown = new Error("down"), result = undefined) {
  let calls = 0;
  return () => {
    if (calls++ < times) throw thrown;
    return result;
  };
}

/** Every attempt, from `first` to the one that ends the message. */
export async function allAttempts(first) {
  const attempts = [await first];
  while (attempts.at(-1).outcome === "retry" && attempts.length < 100)
    attempts.push(await attempts.at(-1).retry());
  return attempts;
}
