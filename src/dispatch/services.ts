import { inCleanContext } from "../base/async-context.js";
import type { DatabaseToken, ServiceToken } from "../define/tokens.js";
import type { Provided } from "../registry/provided.js";

type Creatable = ServiceToken | DatabaseToken;

/** One call of a token's `create`. */
interface Creation {
  readonly token: Creatable;
  readonly value: unknown;
  /** The time from which it counts as hung, if it is still pending. */
  readonly overdueAt: number;
  isPending: boolean;
}

/** The values of one worker's `service` and `database` tokens. */
export class Services {
  readonly #current = new Map<Creatable, Creation>();
  /** Everything that must be closed, in creation order. */
  readonly #made = new Set<Creation>();
  readonly #replacements: ReadonlyMap<string, unknown>;

  /** Replacements go by name, since a test may have imported another copy of the token's module. */
  constructor(replacements: ReadonlyMap<string, unknown> = new Map()) {
    this.#replacements = replacements;
  }

  /** `timeout` is the caller's. A `create` that has outlasted the time-out of its first caller is made again. */
  get(token: Creatable, timeout: number, provided: Provided): unknown {
    if (token.kind === "service" && this.#replacements.has(token.name))
      return this.#replacements.get(token.name);
    const given = provided.find(token);
    if (given) return given.value;
    const current = this.#current.get(token);
    return current && !isHung(current) ? current.value : this.#create(token, timeout);
  }

  /** Closes the services in reverse order of creation. One that fails does not stop the rest. */
  async close(report: (name: string, error: unknown) => void): Promise<void> {
    const made = [...this.#made].reverse();
    this.#made.clear();
    this.#current.clear();
    const close = async ({ token, value }: Creation): Promise<void> => {
      try {
        if (token.close) await token.close(await value);
      } catch (error) {
        report(token.name, error);
      }
    };
    // Those that are still being made come last, since they may never end.
    const pending = made.filter(({ isPending }) => isPending);
    for (const creation of made) if (!pending.includes(creation)) await close(creation);
    for (const creation of pending.filter(isHung)) void close(creation);
    await Promise.all(pending.filter((creation) => !isHung(creation)).map(close));
  }

  #create(token: Creatable, timeout: number): unknown {
    const overdueAt = performance.now() + timeout;
    // A pool or a client outlives this message, and its callbacks must not carry the message's context.
    const value = inCleanContext(() => token.create());
    // Only a real promise: calling `then` on a query builder or a connection can start something.
    const creation = { token, value, overdueAt, isPending: value instanceof Promise };
    this.#current.set(token, creation);
    this.#made.add(creation);
    if (!(value instanceof Promise)) return value;
    value.then(
      () => {
        creation.isPending = false;
        // A `create` that is merely slower than the time-out must still be used once it finishes.
        if (this.#made.has(creation) && this.#current.get(token)?.isPending !== false)
          this.#current.set(token, creation);
      },
      () => {
        this.#made.delete(creation);
        if (this.#current.get(token) === creation) this.#current.delete(token);
      },
    );
    return value;
  }
}

function isHung({ isPending, overdueAt }: Creation): boolean {
  return isPending && performance.now() >= overdueAt;
}
