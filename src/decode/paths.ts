/**
 * The remaining segments of some dotted paths, at one position in a value. An empty path ends at that
 * position.
 */
export type Paths = readonly (readonly string[])[];

export function splitPaths(paths: readonly string[]): Paths {
  return paths.map((path) => (path === "" ? [] : path.split(".")));
}

export function endsHere(paths: Paths): boolean {
  return paths.some((path) => path.length === 0);
}

/**
 * The remainder of `paths` inside a field, or inside an array element if `key` is a number. `*` matches any field
 * or element, and a path with no index at an array applies to every element. A field's name may itself contain
 * dots.
 */
export function descend(paths: Paths, key: string | number): Paths {
  const left: (readonly string[])[] = [];
  for (const path of paths) {
    const [head] = path;
    if (head === "*" || head === String(key)) left.push(path.slice(1));
    else if (typeof key === "number") {
      if (head === undefined || !/^\d+$/.test(head)) left.push(path);
    } else if (head !== undefined && key.startsWith(`${head}.`)) {
      const parts = key.split(".");
      if (parts.every((part, at) => part === path[at])) left.push(path.slice(parts.length));
    }
  }
  return left;
}

/**
 * A field's name without its letter case and word separators: `messageType` and `MESSAGE_TYPE` give the same
 * result.
 */
export function foldName(name: string): string {
  return name.toLowerCase().replace(/[_-]/g, "");
}

/** The path to one value: field names, and numbers for array elements. */
export type Keys = readonly (string | number)[];

export function valueAt(root: unknown, keys: Keys): unknown {
  return keys.reduce<unknown>(
    (value, key) => (typeof value === "object" && value !== null ? Reflect.get(value, key) : undefined),
    root,
  );
}

/** A dotted path with `*` for each array index. */
export function patternOf(keys: Keys): string {
  return keys.map((key) => (typeof key === "number" ? "*" : key)).join(".");
}
