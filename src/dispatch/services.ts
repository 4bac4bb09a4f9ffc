import { isThenable } from "../base/maybe-async.js";
import type { ServiceToken } from "../define/tokens.js";

/** The values of one worker's `service` tokens. */
export class Services {
  readonly #made = new Map<ServiceToken, unknown>();
  readonly #replacements: ReadonlyMap<string, unknown>;

  /** Replacements go by name, since a test may have imported another copy of the token's module. */
  constructor(replacements: ReadonlyMap<string, unknown> = new Map()) {
    this.#replacements = replacements;
  }

  get(token: ServiceToken): unknown {
    if (this.#replacements.has(token.name)) return this.#replacements.get(token.name);
    if (this.#made.has(token)) return this.#made.get(token);
    const value = token.create();
    this.#made.set(token, value);
    // Only a real promise: calling `then` on a query builder or a connection can start something.
    if (value instanceof Promise) value.catch(() => this.#made.delete(token));
    return value;
  }

  /** Closes them, last made first. One that fails does not stop the rest. */
  async close(report: (name: string, error: unknown) => void): Promise<void> {
    const made = [...this.#made].reverse();
    this.#made.clear();
    for (const [token, value] of made) {
      try {
        if (token.close) await token.close(isThenable(value) ? await value : value);
      } catch (error) {
        report(token.name, error);
      }
    }
  }
}
