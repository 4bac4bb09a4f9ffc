/** A result that is a promise only if it has to be, so that sync user code costs no promise. */
export type MaybeAsync<T> = T | PromiseLike<T>;

export function isThenable<T>(value: MaybeAsync<T>): value is PromiseLike<T> {
  return typeof (value as Partial<PromiseLike<T>> | null | undefined)?.then === "function";
}

/** Calls `next(value)`, synchronously unless `value` is a promise. */
export function andThen<T, U>(value: MaybeAsync<T>, next: (value: T) => MaybeAsync<U>): MaybeAsync<U> {
  return isThenable(value) ? value.then(next) : next(value);
}

export function ignore(): void {
  // For a rejection that is reported somewhere else.
}
