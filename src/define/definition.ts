import { relative } from "node:path";
import { fileURLToPath } from "node:url";

// Registered symbols, because a process can hold two copies of this package: the command line's and the
// one that the handlers import.
const BRAND = Symbol.for("postroom.definition");
const COUNTER = Symbol.for("postroom.definitionCount");

/** What every call such as `message` or `handler` returns. */
export interface Definition<Kind extends string = string> {
  readonly kind: Kind;
  /** Its place in definition order. */
  readonly order: number;
  /** The file and line of the call, for error messages. */
  readonly site: string;
}

/** Brands `fields` as a definition. Must be called straight from the function that the user calls. */
export function define<Kind extends string, Fields extends object>(
  kind: Kind,
  fields: Fields,
  site = callSite(),
): Definition<Kind> & Fields {
  const order = ((Reflect.get(globalThis, COUNTER) as number | undefined) ?? 0) + 1;
  Reflect.set(globalThis, COUNTER, order);
  // With a spread, V8 gives every definition a shape of its own, and each read of one in dispatch is slow.
  return Object.freeze(Object.assign({}, fields, { kind, order, site, [BRAND]: true }));
}

/** Carries what `loadHandlers` noticed to the log of the worker that is given its definitions. */
export interface WarningDefinition extends Definition<"warning"> {
  readonly text: string;
}

export function loadWarning(text: string): WarningDefinition {
  return define("warning", { text }, "the handlers folder");
}

export function isDefinition(value: unknown): value is Definition {
  return typeof value === "object" && value !== null && BRAND in value;
}

/** The file of a definition's site. */
export function fileOf(definition: Definition): string {
  return definition.site.replace(/:\d+$/, "");
}

function callSite(): string {
  // The lines are: the title, this function, `define`, the defining function, its caller.
  const frame = new Error().stack?.split("\n")[4] ?? "";
  const [, file, line] = /^\s*at (?:async )?(?:[^(]* \()?(.+?):(\d+):\d+\)?$/.exec(frame) ?? [];
  if (file === undefined || line === undefined) return "an unknown file";
  return `${relative(process.cwd(), file.startsWith("file:") ? fileURLToPath(file) : file)}:${line}`;
}
