import { Script } from "node:vm";

// A pattern that never backtracks can still take minutes over megabytes of text, and no timer fires while it
// runs. Node can interrupt sync code, but at the price of a thread for each call. So a search first runs with
// a small work budget, and only one that exceeds it is run again with a time limit.

const LIMIT_MS = 2000;
/** Characters times pattern size: some tens of milliseconds with the slowest patterns. */
const ALLOWANCE = 500_000;
const SPENT = new Error("The allowance is spent.");

/** Undefined while no search is running. */
let left: number | undefined;

/** Charges `work` to the budget. Call it before doing the work. */
export function spend(work: number): void {
  if (left !== undefined && (left -= work) < 0) throw SPENT;
}

/**
 * Wraps `search` so that it throws if its patterns take too long. It may run twice, so it must have no side
 * effects.
 */
export function timeLimited<T>(search: (value: unknown) => T): (value: unknown) => T {
  return (value) => {
    if (left !== undefined) return search(value);
    try {
      left = ALLOWANCE;
      return search(value);
    } catch (error) {
      if (error !== SPENT) throw error;
      left = Infinity;
      return underTheClock(() => search(value));
    } finally {
      left = undefined;
    }
  };
}

let clock: { readonly script: Script; readonly scope: { search?: () => unknown } } | undefined;

function underTheClock<T>(search: () => T): T {
  const { script, scope } = (clock ??= { script: new Script("search()"), scope: {} });
  scope.search = search;
  try {
    return script.runInNewContext(scope, { timeout: LIMIT_MS }) as T;
  } catch (error) {
    if ((error as NodeJS.ErrnoException | undefined)?.code !== "ERR_SCRIPT_EXECUTION_TIMEOUT") throw error;
  } finally {
    delete scope.search;
  }
  throw new Error(
    `$regex was stopped after ${LIMIT_MS} ms on one message. Simplify the pattern, or bound the field's length in the schema.`,
  );
}
