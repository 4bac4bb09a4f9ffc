/** Stored data is newer than this release. It must be left exactly as it is. */
export class NewerFormatError extends Error {
  override readonly name = "NewerFormatError";
}

/** Call this before reading anything else from stored data. */
export function checkFormat(subject: string, found: number, known: number): void {
  if (found > known) {
    throw new NewerFormatError(
      `${subject} has format version ${found}, and this postroom reads up to version ${known}. ` +
        "Upgrade postroom; the data has not been changed.",
    );
  }
}
