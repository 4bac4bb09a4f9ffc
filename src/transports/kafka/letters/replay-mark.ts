import { toText } from "../../../records/record.js";
import type { Cluster } from "../client/cluster.js";
import { logOffset } from "../client/log-offsets.js";
import type { StoredRecord } from "../client/read-records.js";
import type { Documents } from "./documents.js";
import { LetterIndex, MARK_KEY } from "./letter-index.js";

interface MarkJson {
  /** Every replay before this is finished. */
  readonly offset: number;
  /** That of the record before `offset`, which tells this topic from a later one of the same name. */
  readonly timestamp: number;
}

/**
 * A copy of the group's offset in its replay topic, kept in the dead-letter topic. Kafka forgets the
 * offsets of an idle group but never its replays, which would all run again.
 *
 * Cutting the topic behind the offset would not do: the parts of a large replay lie before the record
 * that stands for it, and the offset passes them first.
 */
export class ReplayMark {
  readonly #cluster: Cluster;
  readonly #dead: Documents;
  readonly #replays: Documents;
  #stored = 0;

  constructor(cluster: Cluster, dead: Documents, replays: Documents) {
    this.#cluster = cluster;
    this.#dead = dead;
    this.#replays = replays;
  }

  /** `offset` must be committed already. */
  async store(offset: number): Promise<void> {
    if (offset === this.#stored || offset === 0) return;
    const last = await recordAt(this.#replays, offset - 1);
    const mark: MarkJson | undefined = last && { offset, timestamp: last.timestamp };
    if (mark) await this.#dead.write([{ key: MARK_KEY, text: JSON.stringify(mark) }]);
    this.#stored = offset;
  }

  /** 0 if there is none. Reads the whole dead-letter topic, so ask only if the group has no offset. */
  async read(): Promise<number> {
    const end = await logOffset(this.#cluster, this.#replays.partition, "end");
    if (end === 0) return 0;
    const index = new LetterIndex(this.#cluster, this.#dead);
    await index.catchUp();
    const stored = index.mark === undefined ? undefined : await recordAt(this.#dead, index.mark);
    const mark = stored && parseMark(stored);
    if (!mark || mark.offset > end) return 0;
    const last = await recordAt(this.#replays, mark.offset - 1);
    return last && last.timestamp === mark.timestamp ? mark.offset : 0;
  }
}

/** Undefined if it is damaged, which can only repeat replays. */
function parseMark({ body }: StoredRecord): MarkJson | undefined {
  try {
    const mark = JSON.parse(toText(body ?? "")) as MarkJson;
    return Number.isSafeInteger(mark.offset) && mark.offset > 0 ? mark : undefined;
  } catch {
    return undefined;
  }
}

async function recordAt(documents: Documents, offset: number): Promise<StoredRecord | undefined> {
  for await (const [record] of documents.read([offset])) if (record) return record;
  return undefined;
}
