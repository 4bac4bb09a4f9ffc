import type { Address } from "../url.js";
import { CODES } from "./error-codes.js";
import { explainDenial, readError } from "./errors.js";
import type { Api, Request } from "./wire.js";

export const NO_EPOCH = -1;

export interface PartitionLeader {
  /** Undefined while the partition has no leader. */
  readonly address: Address | undefined;
  /** Grows with each election (KIP-320). `NO_EPOCH` if the server does not tell. */
  readonly epoch: number;
}

export interface TopicMetadata {
  readonly name: string;
  /** Tells a topic from an earlier one of its name. Undefined before Kafka 2.8. */
  readonly id: string | undefined;
  /** By partition index. */
  readonly leaders: readonly PartitionLeader[];
}

export interface Metadata {
  readonly brokers: readonly Address[];
  readonly controller: Address | undefined;
  /** Those that exist. */
  readonly topics: readonly TopicMetadata[];
}

const METADATA: Api = {
  name: "Metadata",
  key: 3,
  versions: [4, 12],
  clientThrottlesFrom: 6,
  flexibleFrom: 9,
};
/** Older brokers can report a stale epoch during a reassignment, so Java's client ignores theirs too. */
const RELIABLE_EPOCHS = 9;

/** Null asks for every topic. The request never creates one. */
export function metadataRequest(names: readonly string[] | null): Request<Metadata> {
  return {
    api: METADATA,
    write(body, version) {
      body.array(names, (name) => {
        if (version >= 10) body.int64(0).int64(0); // No topic id.
        body.string(name).tags();
      });
      body.int8(0); // No auto-creation.
      if (version >= 8 && version <= 10) body.int8(0); // No authorized operations of the cluster,
      if (version >= 8) body.int8(0); // nor of the topics.
    },
    read(body, version) {
      const int32 = (): number => body.int32();
      const brokers = new Map<number, Address>();
      body.throttle().array(() => {
        brokers.set(int32(), { host: body.string(), port: int32() });
        body.string(); // Rack.
        body.tags();
      });
      body.string(); // Cluster id.
      const controller = brokers.get(int32());
      const readLeader = (): PartitionLeader & { index: number } => {
        body.int16(); // An error, which shows as a missing leader.
        const [index, address] = [int32(), brokers.get(int32())];
        const epoch = version >= 7 ? int32() : NO_EPOCH;
        body.array(int32); // Replicas.
        body.array(int32); // Those in sync.
        if (version >= 5) body.array(int32); // Those that are offline.
        body.tags();
        return { index, address, epoch: version >= RELIABLE_EPOCHS ? epoch : NO_EPOCH };
      };
      const topics = body.array((): TopicMetadata[] => {
        const [code, name] = [body.int16(), body.string()];
        const id = version >= 10 ? body.uuid() : "";
        body.int8(); // Whether it is internal.
        const leaders = body.array(readLeader).sort((a, b) => a.index - b.index);
        if (version >= 8) int32(); // Authorized operations.
        body.tags();
        if (code === 0 || !names) return [{ name, id: /[^0]/.test(id) ? id : undefined, leaders }];
        if (code === CODES.unknownTopic) return [];
        const topic = `the topic "${name}"`;
        throw explainDenial(readError(code, `to describe ${topic}`), "Describe", topic);
      });
      return { brokers: [...brokers.values()], controller, topics: topics.flat() };
    },
  };
}

/** True if `view` has seen an election that `other` has not. */
export function isAhead(view: TopicMetadata | undefined, other: TopicMetadata | undefined): boolean {
  if (!view || !other || view.id !== other.id) return false;
  return view.leaders.some(({ epoch }, index) => epoch > (other.leaders[index]?.epoch ?? Infinity));
}

/** `latest`, but for the partitions of which `other` knows a later leader, or which only `other` knows. */
export function withLatestLeaders(latest: TopicMetadata, other: TopicMetadata | undefined): TopicMetadata {
  if (!other || latest.id !== other.id) return latest;
  const leaders = latest.leaders.map((leader, index) => {
    const rival = other.leaders[index];
    return rival && leader.epoch !== NO_EPOCH && rival.epoch > leader.epoch ? rival : leader;
  });
  return { ...latest, leaders: [...leaders, ...other.leaders.slice(leaders.length)] };
}
