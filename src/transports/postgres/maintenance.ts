import type { Logger } from "pino";
import { errorMessage } from "../../base/describe-error.js";
import { NewerFormatError } from "../../base/format-version.js";
import type { Database } from "./database.js";

const EVERY_MS = 10_000;
const PRUNE_ROWS = 10_000;

/** What a consumer does now and then beside its requests: it checks the format version, and prunes unique ids. */
export class Maintenance {
  #timer: NodeJS.Timeout | undefined;

  constructor(db: Database, queue: string, log: Logger, onNewerFormat: (error: Error) => void) {
    const run = async (): Promise<void> => {
      const failed = (error: unknown): false => {
        if (this.#timer && error instanceof NewerFormatError) onNewerFormat(error);
        log.debug({ queue }, `Maintenance failed, and will be tried again: ${errorMessage(error)}`);
        return false;
      };
      // A newer format can make the pruning fail, so the check does not depend on it.
      const isBehind = await pruneUniqueIds(db, queue).catch(failed);
      if (this.#timer) await db.checkAgain().catch(failed);
      if (this.#timer) this.#timer = setTimeout(() => void run(), isBehind ? 0 : EVERY_MS).unref();
    };
    this.#timer = setTimeout(() => void run(), 0).unref();
  }

  stop(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
  }
}

/**
 * A send in a transaction is compared with the ids when it is admitted. So an id stays until five minutes after
 * it has expired, for transactions that are still open, and until every message sent before then is admitted.
 */
function pruneUniqueIds(db: Database, queue: string): Promise<boolean> {
  const horizon = `least(now(), (
    SELECT sent_at FROM ${db.schema}.messages WHERE queue = $1 AND id > coalesce((
      SELECT coalesce(late_after, admitted) FROM ${db.schema}.cursors WHERE queue = $1 ORDER BY version DESC LIMIT 1
    ), 0) ORDER BY id LIMIT 1
  )) - interval '5 minutes'`;
  return prune(db, "unique_ids", `queue = $1 AND expires < ${horizon}`, [queue]);
}

/** Deletes a bounded number of rows, waits for no lock, and says whether more may be left. */
export async function prune(
  db: Database,
  table: string,
  where: string,
  values: readonly unknown[],
): Promise<boolean> {
  const [[count] = []] = await db.query(
    `WITH removed AS (
       DELETE FROM ${db.schema}.${table} WHERE ctid = ANY (ARRAY(
         SELECT ctid FROM ${db.schema}.${table} WHERE ${where} LIMIT ${PRUNE_ROWS} FOR UPDATE SKIP LOCKED
       )) RETURNING 1
     ) SELECT count(*) FROM removed`,
    values,
  );
  return Number(count) === PRUNE_ROWS;
}
