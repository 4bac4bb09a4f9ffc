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

/** The body of a function that is async only when it has to be. `yield` stands for `await`. */
export type Coroutine<T> = Generator<PromiseLike<unknown>, T, unknown>;

/** Runs a coroutine. If it never yields, it returns synchronously and creates no promise. */
export function runCoroutine<T>(coroutine: Coroutine<T>, state = coroutine.next()): MaybeAsync<T> {
  if (state.done) return state.value;
  return state.value.then(
    (value) => runCoroutine(coroutine, coroutine.next(value)),
    (error: unknown) => runCoroutine(coroutine, coroutine.throw(error)),
  );
}

/** `yield* awaited(x)` is `await x` with its type, which a bare `yield` loses. */
export function* awaited<T>(value: MaybeAsync<T>): Coroutine<T> {
  return isThenable(value) ? ((yield value) as T) : value;
}
