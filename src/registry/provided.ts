import { isAsyncFunction } from "node:util/types";
import type { ProvideDefinition, Token } from "../define/tokens.js";

interface Entry {
  readonly value: unknown;
}

/** The values that `provide` gave to tokens. */
export class Provided {
  readonly #entries = new Map<Token, Entry>();

  constructor(definitions: readonly ProvideDefinition[]) {
    for (const { token, value } of definitions) {
      // The token's type says that `ctx.get` returns a promise if `create` is async.
      const isAsync = "create" in token && isAsyncFunction(token.create);
      this.#entries.set(token, { value: isAsync ? Promise.resolve(value) : value });
    }
  }

  find(token: Token): Entry | undefined {
    const entry = this.#entries.get(token);
    if (entry !== undefined || this.#entries.size === 0) return entry;
    // A test runner may have evaluated the token's file a second time. The real `create` must not run then.
    for (const [other, otherEntry] of this.#entries) {
      if (other.name === token.name && other.site === token.site) return otherEntry;
    }
    return undefined;
  }

  /** The token itself if it was provided, or else a provided token of the same kind and name, if there is one. */
  standInFor<T extends Token>(token: T): T {
    if (this.find(token)) return token;
    const isNamesake = (other: Token): other is T => other.kind === token.kind && other.name === token.name;
    return [...this.#entries.keys()].find(isNamesake) ?? token;
  }
}
