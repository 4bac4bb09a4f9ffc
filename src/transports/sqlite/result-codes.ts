// From sqlite.org/rescode.html.
const BUSY = 5;
const READ_ONLY = 8;
const IO_ERROR = 10;
const FULL = 13;
const CANNOT_OPEN = 14;
const LOCKING_RACE = 15;
const CONSTRAINT = 19;
const NOT_A_DATABASE = 26;

function among(...codes: number[]): (error: unknown) => boolean {
  return (error) =>
    error instanceof Error &&
    "errcode" in error &&
    typeof error.errcode === "number" &&
    codes.includes(error.errcode & 0xff);
}

/** Another connection has the lock. */
export const isBusy = among(BUSY, LOCKING_RACE);

/** Waiting may mend it, as when someone makes room on the disk. */
export const mayPass = among(BUSY, LOCKING_RACE, IO_ERROR, FULL, CANNOT_OPEN, READ_ONLY, CONSTRAINT);

export const isNotADatabase = among(NOT_A_DATABASE);
