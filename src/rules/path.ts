import { isDocument, isList } from "./values.js";

export type Test = (value: unknown) => boolean;

/** A dotted path, split. Empty for the value itself. */
export type Path = readonly string[];

const POSITION = /^(?:0|[1-9]\d*)$/;

/**
 * Whether `test` holds for any value that `path` leads to, as MongoDB reads a path: it descends into each object
 * of an array, and a number also picks a position. A missing field is tested as undefined. Only own properties
 * count, so `constructor` and `__proto__` are names like any other.
 */
export function someAt(root: unknown, path: Path, test: Test, from = 0): boolean {
  let value = root;
  for (let at = from, name = path[at]; name !== undefined; name = path[++at]) {
    if (isList(value)) return someInList(value, path, test, at, name);
    value = isDocument(value) && Object.hasOwn(value, name) ? value[name] : undefined;
  }
  return test(value);
}

function someInList(list: readonly unknown[], path: Path, test: Test, at: number, name: string): boolean {
  const isPosition = POSITION.test(name);
  if (isPosition && someAt(list[Number(name)], path, test, at + 1)) return true;
  for (const item of list) {
    if (!isDocument(item) || (isPosition && !Object.hasOwn(item, name))) continue;
    if (someAt(item, path, test, at)) return true;
  }
  return false;
}

/** The values that `path` leads to, with the items of an array in place of the array. */
export function itemsAt(root: unknown, path: Path): unknown[] {
  const items: unknown[] = [];
  someAt(root, path, (value) => {
    if (isList(value)) for (const item of value) items.push(item);
    else items.push(value);
    return false;
  });
  return items;
}
