import type { Issue, Reason } from "../records/letter.js";
import { type DeadLetters, sourceOf } from "./dead-letters.js";
import { applyEdit, editOf, InvalidEditError } from "./edit.js";
import { maskLetter } from "../redaction/letter.js";
import type { ReplayOptions } from "./options.js";
import { recordOf } from "./record-of.js";
import { DryRun } from "./dry-run.js";

export type EditVerdict =
  | { readonly passes: true }
  | {
      readonly passes: false;
      readonly reason: Reason;
      readonly error: string;
      readonly issues: readonly Issue[];
    };

/** A dry run of one dead letter, with its issues, masked. Undefined if there is no such dead letter. */
export async function checkEdit(
  dead: DeadLetters,
  id: string,
  options: Pick<ReplayOptions, "patch" | "body" | "restart">,
): Promise<EditVerdict | undefined> {
  const edit = editOf(options);
  const letter = await dead.get(id, { reveal: true });
  if (letter === undefined) return undefined;
  const source = sourceOf(dead);
  const trial = new DryRun(await source.registry(), source.queue, source.log);
  try {
    const record = recordOf(letter, options.restart);
    const failure = await trial.failureOf(
      edit ? await applyEdit(letter, record, edit, trial.registry) : record,
    );
    if (failure === undefined) return { passes: true };
    const { reason, error, issues } = maskLetter(failure);
    return { passes: false, reason, error: error.message, issues };
  } catch (error) {
    if (error instanceof InvalidEditError)
      return { passes: false, reason: letter.reason, error: error.message, issues: error.issues };
    throw error;
  } finally {
    await trial.close();
  }
}
