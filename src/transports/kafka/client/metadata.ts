import Encoder from "kafkajs/src/protocol/encoder.js";
import type { Address } from "../url.js";
import { CODES, errorFromCode, explainDenial } from "./errors.js";
import type { Exchange } from "./link.js";

export interface Metadata {
  readonly brokers: readonly Address[];
  readonly controller: Address | undefined;
  /** The leader of each partition, where it has one. Undefined if there is no such topic. */
  readonly leaders: readonly (Address | undefined)[] | undefined;
}

/** kafkajs's own request fails as a whole when one partition has no leader. */
export function metadataOf(topic: string): Exchange<Metadata> {
  return {
    api: { apiName: "Metadata", apiKey: 3, apiVersion: 4 },
    request: new Encoder().writeInt32(1).writeString(topic).writeInt8(0),
    read(response) {
      const int32 = (): number => response.readInt32();
      int32(); // Throttle time.
      const brokers = new Map<number, Address>();
      response.readArray(() => {
        brokers.set(int32(), { host: response.readString() ?? "", port: int32() });
        response.readString(); // Rack.
      });
      response.readString(); // Cluster id.
      const cluster = { brokers: [...brokers.values()], controller: brokers.get(int32()) };
      int32(); // One topic.
      const code = response.readInt16();
      if (code === CODES.unknownTopic) return { ...cluster, leaders: undefined };
      if (code !== 0) throw explainDenial(errorFromCode(code), "Describe", `the topic "${topic}"`);
      response.readString(); // Its name.
      response.readInt8(); // Whether it is internal.
      const leaders: (Address | undefined)[] = [];
      response.readArray(() => {
        response.readInt16(); // An error, which shows as a missing leader.
        leaders[int32()] = brokers.get(int32());
        response.readArray(int32); // Replicas.
        response.readArray(int32); // Those in sync.
      });
      return { ...cluster, leaders };
    },
  };
}
