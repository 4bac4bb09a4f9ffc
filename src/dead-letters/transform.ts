// Edits a payload with the user's function.
import { withDeadline } from "../base/deadline.js";
import { describeError } from "../base/describe-error.js";
import { isThenable } from "../base/maybe-async.js";
import { numberSpans, replaceSpans, skipSpace, type Span, valueEnd } from "../decode/json-scan.js";
import { eachEntry, MAX_SOURCE_DEPTH } from "../decode/json-source.js";
import { listIssues } from "../decode/refusal.js";
import { writeJson } from "../decode/write-json.js";
import type { Letter } from "../records/letter.js";
import type { StoredPayload } from "./payload-reader.js";

/**
 * Gives the new payload of a dead letter, or undefined to skip it. `payload` is as the schema saw it, before any
 * `repair`, and like `letter` it is not masked. It is a method's type, so that a function may narrow `payload`.
 */
export type Transform = { transform(payload: unknown, letter: Letter): unknown }["transform"];

/** The new payload, or why the dead letter is skipped. A reason quotes no masked value. */
type Transformed = { readonly value: unknown; readonly text: string } | { readonly skipped: string };

export async function runTransform(
  transform: Transform,
  letter: Letter,
  stored: StoredPayload,
  { timeout, masked }: { readonly timeout: number; readonly masked: (text: string) => string },
): Promise<Transformed> {
  try {
    const result = transform(stored.value, structuredClone(letter));
    const late = `It timed out after ${timeout} ms.`;
    const value: unknown = isThenable(result) ? await withDeadline(result, timeout, late) : result;
    if (value === undefined) return { skipped: "The transform returned undefined." };
    const hasCodec = stored.type?.options.codec !== undefined;
    const exact = stored.type?.options.exact ?? [];
    const { text, issues } = writeJson(value, exact, MAX_SOURCE_DEPTH, hasCodec ? "display" : "fast");
    if (issues.length > 0 && !hasCodec)
      return { skipped: masked(`The transform's result is not JSON: ${listIssues(issues)}.`) };
    return { value, text: withNumbersAsWritten(text, stored.text) };
  } catch (thrown) {
    const { name, message } = describeError(thrown);
    return { skipped: `The transform threw ${masked(`${name}: ${message}`)}` };
  }
}

/**
 * A JavaScript number drops the zero of 1.50 and the last digits of a long decimal. So a number gets its original
 * spelling back if it is unchanged at its path, or if it has moved and only one spelling has its value.
 */
function withNumbersAsWritten(edited: string, original: string): string {
  const isPlain = (source: string): boolean => /^-?\d+$/.test(source) || String(Number(source)) === source;
  if (numberSpans(original).every(({ start, end }) => isPlain(original.slice(start, end)))) return edited;

  const byPath = new Map<string, string>();
  const byValue = new Map<string, string | undefined>();
  for (const { path, start, end } of numbersIn(original)) {
    const source = original.slice(start, end);
    const value = String(Number(source));
    byPath.set(path, source);
    byValue.set(value, !byValue.has(value) || byValue.get(value) === source ? source : undefined);
  }
  return replaceSpans(edited, numbersIn(edited), (written, { path }) => {
    const before = byPath.get(path);
    if (before !== undefined && !isPlain(before) && String(Number(before)) === written) return before;
    // A whole number is left alone, since a 1 that the function wrote is not the 1.0 of some other field.
    return /^-?\d+$/.test(written) ? written : (byValue.get(written) ?? written);
  });
}

function numbersIn(text: string): (Span & { readonly path: string })[] {
  const found: (Span & { path: string })[] = [];
  const visit = (start: number, path: string): number => {
    const first = text.charAt(start);
    if (first === "{" || first === "[")
      return eachEntry(text, start, (key, at) => visit(at, `${path}/${JSON.stringify(key)}`));
    const end = valueEnd(text, start);
    if (/[-\d]/.test(first)) found.push({ path, start, end });
    return end;
  };
  visit(skipSpace(text, 0), "");
  return found;
}
