import Encoder from "kafkajs/src/protocol/encoder.js";
import { byTopic, partitionId, type TopicPartition } from "./cluster.js";
import { CODES, errorFromCode } from "./errors.js";
import type { Exchange, Link } from "./link.js";

const MAX_REQUEST = 2 ** 20;
/** How long the broker waits for its replicas: less than a request may take. */
const ACKS_TIMEOUT = 7000;

interface Parcel extends TopicPartition {
  readonly batch: Buffer;
}

interface Load {
  readonly parcels: Parcel[];
  bytes: number;
  readonly receipts: Promise<Receipts>;
}

type Receipts = Map<string, { readonly code: number; readonly offset: number }>;

/**
 * Puts the batches that one turn of the event loop has for a broker into one request. A broker serves a
 * connection's requests one by one, so a request for each would wait for the replicas once for each.
 */
export class ProduceBatcher {
  readonly #loads = new Map<Link, Load>();

  /** Resolves with the batch's offset. A partition may have only one batch under way. */
  async post(link: Link, partition: TopicPartition, batch: Buffer): Promise<number> {
    let load = this.#loads.get(link);
    if (!load || load.bytes + batch.length > MAX_REQUEST) this.#loads.set(link, (load = this.#open(link)));
    load.parcels.push({ ...partition, batch });
    load.bytes += batch.length;
    const receipt = (await load.receipts).get(partitionId(partition));
    if (receipt?.code === 0) return receipt.offset;
    const error = errorFromCode(receipt?.code ?? CODES.requestTimedOut);
    throw Object.assign(error, {
      message: `The topic "${partition.topic}" refused a write: ${error.message}.`,
    });
  }

  #open(link: Link): Load {
    const parcels: Parcel[] = [];
    const receipts = new Promise((resolve) => setImmediate(resolve)).then(() => {
      this.#loads.delete(link);
      return link.exchange(produce(parcels));
    });
    return { parcels, bytes: 0, receipts };
  }
}

/** Version 7 is the first that a topic with `compression.type=zstd` accepts. */
function produce(parcels: readonly Parcel[]): Exchange<Receipts> {
  const topics = byTopic(parcels, (parcel) => parcel);
  // No transaction, and acks from all replicas in sync.
  const request = new Encoder()
    .writeString(null)
    .writeInt16(-1)
    .writeInt32(ACKS_TIMEOUT)
    .writeInt32(topics.length);
  for (const { topic, partitions } of topics) {
    request.writeString(topic).writeInt32(partitions.length);
    for (const { index, batch } of partitions) request.writeInt32(index).writeBytes(batch);
  }
  return {
    api: { apiName: "Produce", apiKey: 0, apiVersion: 7 },
    request,
    read(response) {
      const receipts: Receipts = new Map();
      response.readArray(() => {
        const topic = response.readString() ?? "";
        response.readArray(() => {
          const id = partitionId({ topic, index: response.readInt32() });
          receipts.set(id, { code: response.readInt16(), offset: Number(response.readInt64()) });
          response.readInt64(); // Append time.
          response.readInt64(); // Log start.
        });
      });
      return receipts;
    },
  };
}
