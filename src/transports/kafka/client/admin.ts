import { CODES } from "./error-codes.js";
import { BrokerError } from "./errors.js";
import type { Request } from "./wire.js";

export type TopicConfig = Readonly<Record<string, string | undefined>>;

/** Succeeds if the topic exists already. `partitions` of -1 and the replication are the broker's defaults. */
export function createTopic(
  name: string,
  partitions: number,
  config: Readonly<Record<string, string>>,
  timeout: number,
): Request<void> {
  return {
    // Version 4 is the first that takes -1 (KIP-464).
    api: { name: "CreateTopics", key: 19, versions: [4, 4], clientThrottlesFrom: 3 },
    held: 1000,
    write(body) {
      body.int32(1).string(name).int32(partitions).int16(-1).int32(0); // No manual assignment.
      body.array(Object.entries(config), ([key, value]) => body.string(key).string(value));
      body.int32(timeout).int8(0); // Not a dry run.
    },
    read(body) {
      body.throttle().int32(); // One topic.
      const [, code, detail] = [body.string(), body.int16(), body.string()];
      if (code !== 0 && code !== CODES.topicAlreadyExists)
        throw new BrokerError(code, `to create the topic "${name}"`, { detail });
    },
  };
}

export function describeTopicConfig(name: string, keys: readonly string[]): Request<TopicConfig> {
  return {
    api: { name: "DescribeConfigs", key: 32, versions: [1, 2], clientThrottlesFrom: 2 },
    write(body) {
      body.int32(1).int8(2).string(name); // One resource, a topic.
      body.array(keys, (key) => body.string(key)).int8(0); // No synonyms.
    },
    read(body) {
      body.throttle().int32(); // One resource.
      const [code, detail] = [body.int16(), body.string(), body.int8(), body.string()];
      if (code !== 0) throw new BrokerError(code, `to give the settings of the topic "${name}"`, { detail });
      const entries = body.array(() => {
        const entry = [body.string(), body.string() || undefined] as const;
        body.int8(); // Read-only.
        body.int8(); // Source.
        body.int8(); // Sensitive.
        body.array(() => [body.string(), body.string(), body.int8()]); // Synonyms.
        return entry;
      });
      return Object.fromEntries(entries);
    },
  };
}
