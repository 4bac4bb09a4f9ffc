// A schema's input type may allow a value that JSON changes, such as a Date. The schema then refuses what a
// worker would read, and its own message ("expected date, received string") does not say what to do.
import type { MessageType } from "../define/message.js";
import type { Issue } from "../records/letter.js";
import type { Change } from "./write-json.js";

/** Schemas that take both the value and its JSON form, by Standard Schema vendor. The tests run each of them. */
const SCHEMAS: Readonly<Record<string, { readonly Date: string; readonly bigint: string } | undefined>> = {
  zod: { Date: "z.coerce.date()", bigint: "z.coerce.bigint()" },
  valibot: {
    Date: "v.pipe(v.union([v.date(), v.string()]), v.toDate())",
    bigint: "v.pipe(v.union([v.bigint(), v.number()]), v.toBigint())",
  },
  arktype: {
    Date: 'type("Date").or("string.date.iso.parse")',
    bigint: 'type("bigint | number.integer").pipe((n) => BigInt(n))',
  },
};

/** What JSON does to a kind of value, and how to write the schema for it. */
export function remedyFor(type: MessageType, kind: Change["kind"]): string {
  const schemas = SCHEMAS[type.schema["~standard"].vendor];
  switch (kind) {
    case "Date":
      return `JSON carries a Date as text: use ${schemas?.Date ?? "a schema that converts the text"}`;
    case "bigint":
      return `JSON carries a bigint up to 2^53 as a number: use ${schemas?.bigint ?? "a schema that converts the number"}`;
    case "undefined":
      return "JSON leaves out a field that is undefined: make the field optional";
    case "instance":
      return (
        "JSON carries an instance of a class as plain data: have the schema take that data and transform it, " +
        "or give the type a codec"
      );
  }
}

/** The issue, with the remedy for a value at or around its path that JSON has changed. */
export function withRemedy(type: MessageType, issue: Issue, changes: readonly Change[]): Issue {
  const isWithin = (inner: string, outer: string): boolean =>
    outer === "" || `${inner}.`.startsWith(`${outer}.`);
  const change =
    changes.find(({ keys }) => keys.join(".") === issue.path) ??
    // A union reports its issue at its own path, above the value.
    changes.find(({ keys }) => isWithin(keys.join("."), issue.path) || isWithin(issue.path, keys.join(".")));
  if (change === undefined) return issue;
  const remedy = remedyFor(type, change.kind);
  // A worker's own hint about integers already has the remedy for Zod, and only for Zod.
  if (issue.message.includes("z.coerce.bigint()") && remedy.includes("z.coerce.bigint()")) return issue;
  return {
    path: issue.path,
    message: `${issue.message.replace(/ \(an integer up to .*\)$/, "")} (${remedy})`,
  };
}
