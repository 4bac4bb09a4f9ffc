// Causes are stored, and people put them in tickets and scripts. A change here or in error-pattern.ts
// splits every open cause in two at the next deployment.
import { createHash } from "node:crypto";
import { isContainer } from "../decode/json.js";
import type { Letter } from "../records/letter.js";
import { errorPattern, pathPattern } from "./error-pattern.js";

type FailureFields = Pick<Letter, "reason" | "step" | "type" | "error" | "issues">;

/** Bounds the work on a huge payload, and guarantees termination if a codec returns a cyclic one. */
const MAX_NODES = 20_000;

/**
 * The fingerprint of a failure. Values found in `payload` and `identifiers` differ from message to message,
 * so they are removed from the error text first.
 */
export function causeOf(
  symptoms: FailureFields,
  payload?: unknown,
  identifiers: readonly string[] = [],
): string {
  const parts = [symptoms.reason, symptoms.step, ...distinguish(symptoms, payload, identifiers)];
  return createHash("sha256").update(JSON.stringify(parts)).digest("hex").slice(0, 8);
}

function distinguish(symptoms: FailureFields, payload: unknown, identifiers: readonly string[]): string[] {
  const { reason, type, error, issues } = symptoms;
  if (reason === "unknown-type" || reason === "unhandled") return [(type ?? "").trim().toLowerCase()];
  if (reason === "crashed") return [];
  const [issue] = issues;
  if (issue === undefined) {
    // No user code ran for an unreadable body, so its id or key can appear in the error only by coincidence.
    const data = reason === "malformed" || reason === "too-large" ? payload : [payload, identifiers];
    return [error.name, errorPattern(error.message, textsIn(data, error.message))];
  }
  // Remove only the failing value. Another field may hold one of the allowed values that the error lists.
  const values = textsIn(valueAt(payload, issue.path), issue.message);
  return [pathPattern(issue.path), errorPattern(issue.message, values)];
}

function valueAt(payload: unknown, path: string): unknown {
  const keys = path === "" ? [] : path.split(".");
  return keys.reduce((value, key) => (isContainer(value) ? value[key] : undefined), payload);
}

/** The strings under `root` that occur in `message`, as they are or as JSON escapes them. */
function textsIn(root: unknown, message: string): Set<string> {
  const found = new Set<string>();
  const pending = [root];
  try {
    for (const value of pending) {
      if (typeof value === "string" && value !== "" && value.length <= message.length) {
        for (const form of [value, JSON.stringify(value).slice(1, -1)])
          if (message.includes(form)) found.add(form);
      }
      if (!isContainer(value) || ArrayBuffer.isView(value) || pending.length >= MAX_NODES) continue;
      pending.push(...Object.values(value).slice(0, MAX_NODES - pending.length));
    }
  } catch {
    // A codec's value may have getters that throw. What was found so far will do.
  }
  return found;
}
