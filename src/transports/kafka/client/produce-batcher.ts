import { CODES } from "./error-codes.js";
import { BrokerError } from "./errors.js";
import type { Link } from "./link.js";
import { partitionId, readPartitions, type Request, type TopicPartition, writePartitions } from "./wire.js";

const MAX_REQUEST = 2 ** 20;

interface PartitionBatch extends TopicPartition {
  readonly batch: Buffer;
}

type Results = Map<string, { readonly code: number; readonly offset: number; readonly detail: string }>;

interface PendingRequest {
  readonly batches: PartitionBatch[];
  bytes: number;
  readonly results: Promise<Results>;
}

/**
 * Puts the batches that one turn of the event loop has for a broker into one request. A broker serves a
 * connection's requests one by one, so a request for each would wait for the replicas once for each.
 */
export class ProduceBatcher {
  readonly #pending = new Map<Link, PendingRequest>();
  readonly #lowestVersion: number;

  /** Version 3 is the first with idempotence, and version 7 the first that may carry zstd. */
  constructor(usesZstd: boolean) {
    this.#lowestVersion = usesZstd ? 7 : 3;
  }

  /**
   * Resolves with the batch's offset, or with -1 if the broker has it from an earlier try and no longer knows
   * where. A partition may have only one batch under way.
   */
  async produce(link: Link, partition: TopicPartition, batch: Buffer): Promise<number> {
    let pending = this.#pending.get(link);
    if (!pending || pending.bytes + batch.length > MAX_REQUEST)
      this.#pending.set(link, (pending = this.#open(link)));
    pending.batches.push({ ...partition, batch });
    pending.bytes += batch.length;
    const result = (await pending.results).get(partitionId(partition));
    if (result?.code === 0) return result.offset;
    if (result?.code === CODES.duplicateSequence) return -1;
    const action = `a write to the topic "${partition.topic}"`;
    throw new BrokerError(result?.code ?? CODES.requestTimedOut, action, { detail: result?.detail });
  }

  #open(link: Link): PendingRequest {
    const batches: PartitionBatch[] = [];
    const results = new Promise((resolve) => setImmediate(resolve)).then(() => {
      this.#pending.delete(link);
      return link.send(produceRequest(batches, link.requestTimeout, this.#lowestVersion));
    });
    return { batches, bytes: 0, results };
  }
}

/** The broker waits up to `timeout` for its replicas. */
function produceRequest(
  batches: readonly PartitionBatch[],
  timeout: number,
  lowestVersion: number,
): Request<Results> {
  return {
    api: { name: "Produce", key: 0, versions: [lowestVersion, 8], clientThrottlesFrom: 6 },
    // So that the broker's own verdict arrives before this side gives up.
    held: Math.ceil(timeout / 16),
    write(body) {
      body.string(null).int16(-1).int32(timeout); // No transaction; acks from all replicas in sync.
      writePartitions(body, batches, ({ batch }) => body.bytes(batch));
    },
    read(body, version) {
      const results: Results = new Map();
      readPartitions(body, (partition) => {
        const [code, offset] = [body.int16(), body.int64(), body.int64()]; // The last is the append time.
        if (version >= 5) body.int64(); // Log start.
        const [ofRecord] = version >= 8 ? body.array(() => [body.int32(), body.string()] as const) : [];
        const ofBatch = version >= 8 ? body.string() : "";
        results.set(partitionId(partition), { code, offset, detail: ofRecord?.[1] ?? ofBatch });
      });
      body.throttle();
      return results;
    },
  };
}
