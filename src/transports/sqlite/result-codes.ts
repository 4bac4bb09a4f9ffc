import { ConfigError } from "../../base/config-error.js";

// From sqlite.org/rescode.html.
const BUSY = 5;
const READ_ONLY = 8;
const IO_ERROR = 10;
const CORRUPT = 11;
const FULL = 13;
const CANNOT_OPEN = 14;
const LOCKING_RACE = 15;
const CONSTRAINT = 19;
const NOT_A_DATABASE = 26;

/** The driver's `all` omits the code from its errors, so it is recovered from SQLite's fixed messages. */
const CODE_OF_MESSAGE = new Map([
  ["database is locked", BUSY],
  ["attempt to write a readonly database", READ_ONLY],
  ["disk I/O error", IO_ERROR],
  ["database disk image is malformed", CORRUPT],
  ["database or disk is full", FULL],
  ["unable to open database file", CANNOT_OPEN],
  ["locking protocol", LOCKING_RACE],
  ["file is not a database", NOT_A_DATABASE],
]);

/** Undefined for an error that is not SQLite's. */
function resultCode(error: unknown): number | undefined {
  if (!(error instanceof Error)) return undefined;
  if ("errcode" in error && typeof error.errcode === "number") return error.errcode & 0xff;
  return CODE_OF_MESSAGE.get(error.message);
}

function among(...codes: number[]): (error: unknown) => boolean {
  return (error) => codes.some((code) => code === resultCode(error));
}

/** Another connection has the lock. */
export const isBusy = among(BUSY, LOCKING_RACE);

/** Waiting may fix it, as when someone makes room on the disk. */
export const isTemporary = among(BUSY, LOCKING_RACE, IO_ERROR, FULL, CANNOT_OPEN, CONSTRAINT);

/** Permissions are checked only when a file is opened, so a read-only connection stays read-only. */
export const isReadOnly = among(READ_ONLY);

export const isNotADatabase = among(NOT_A_DATABASE);

export const isDamaged = among(CORRUPT, NOT_A_DATABASE);

const isDiskError = among(IO_ERROR, FULL, CANNOT_OPEN);

/** SQLite's own errors name neither the file nor a remedy. Any other error is returned as it is. */
export function explained(path: string, error: unknown): unknown {
  if (!(error instanceof Error) || resultCode(error) === undefined) return error;
  if (isReadOnly(error)) {
    return new ConfigError(
      `Cannot write ${path}: ${error.message}. Give this user write access to it, to its -wal and -shm files ` +
        "and to its folder, then restart this process.",
    );
  }
  let message = `${path}: ${error.message}`;
  if (isBusy(error)) {
    message = `${path} is locked by another connection. Look for a stopped process, or a tool that has a transaction open on it.`;
  } else if (isDamaged(error)) {
    message = `${path} is damaged: ${error.message}. Stop every process that uses it, then restore a backup or save what is left with the sqlite3 shell's .recover.`;
  } else if (isDiskError(error)) {
    message = `Cannot use ${path}: ${error.message}. Check the disk's free space, and the permissions of the file and its folder.`;
  }
  return new Error(message, { cause: error });
}
