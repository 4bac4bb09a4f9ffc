/**
 * Makes `instanceof type` true for errors from any copy of this package. A process can hold several: the ES
 * build beside the CommonJS one, or the command line's beside the application's. Every exported error class
 * calls this in a static block. The name is a string because a minifier renames classes.
 */
export function shareAcrossCopies(type: abstract new (...args: never[]) => Error, name: string): void {
  const brand = Symbol.for(`postroom.error.${name}`);
  Object.defineProperty(type.prototype, brand, { value: true });
  Object.defineProperty(type, Symbol.hasInstance, {
    value(this: unknown, value: unknown): boolean {
      // A subclass inherits this method, and must not match every error of its parent.
      if (this !== type) return Function.prototype[Symbol.hasInstance].call(this, value);
      return typeof value === "object" && value !== null && brand in value;
    },
  });
}
