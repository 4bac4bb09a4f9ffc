import { membersOf } from "./json-source.js";

/**
 * Applies an RFC 7386 merge patch to JSON text. Every number, in the patch too, stays as it was written.
 * Both texts must have passed `parseSource`.
 */
export function mergePatch(target: string, patch: string): string {
  const changes = fieldsOf(patch);
  if (changes === undefined) return patch.trim();
  const fields = fieldsOf(target) ?? new Map<string, string>();
  for (const [name, change] of changes) {
    if (change === "null") fields.delete(name);
    else fields.set(name, mergePatch(fields.get(name) ?? "null", change));
  }
  return `{${Array.from(fields, ([name, source]) => `${JSON.stringify(name)}:${source}`).join(",")}}`;
}

/** The last of a repeated key counts, as for `JSON.parse`. */
function fieldsOf(text: string): Map<string, string> | undefined {
  const members = membersOf(text);
  return members && new Map(members.map(({ name, start, end }) => [name, text.slice(start, end)]));
}
