import { UnavailableError } from "./errors.js";

/** How long a broker may keep silent before the next is asked too. */
const STAGGER = 1000;
/** No further broker is asked after this, so that a large cluster fails as soon as a small one. */
const LAST_CALL = 4000;

/** Tries each request in turn, without waiting for one that hangs. Each must be safe to repeat. */
export function firstAnswer<T>(questions: readonly (() => Promise<T>)[]): Promise<T> {
  const start = performance.now();
  const unasked = [...questions];
  let waiting = 0;
  let timer: NodeJS.Timeout | undefined;
  return new Promise<T>((resolve, reject) => {
    const askNext = (): void => {
      clearTimeout(timer);
      const ask = unasked.shift();
      if (!ask || (unasked.length < questions.length - 1 && performance.now() - start > LAST_CALL)) return;
      waiting++;
      if (unasked.length > 0) timer = setTimeout(askNext, STAGGER);
      ask().then(resolve, (error: unknown) => {
        waiting--;
        if (error instanceof UnavailableError) askNext();
        if (waiting > 0 && error instanceof UnavailableError) return;
        reject(error instanceof Error ? error : new Error(String(error)));
      });
    };
    askNext();
  }).finally(() => {
    unasked.length = 0;
    clearTimeout(timer);
  });
}
