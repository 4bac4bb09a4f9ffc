import { ConfigError } from "../../base/config-error.js";
import type { Cluster } from "./client/cluster.js";
import { Producer } from "./client/producer.js";
import type { Group } from "./group/group.js";
import { Documents } from "./letters/documents.js";
import { ReplayMark } from "./letters/replay-mark.js";
import { REPLAY_BATCH } from "./letters/replay-record.js";
import { Topic } from "./topics.js";
import type { KafkaUrl } from "./url.js";

/** The three topics through which one group reads one queue. */
export interface GroupTopics {
  readonly group: Group;
  readonly source: Topic;
  readonly dead: Documents;
  readonly replays: Documents;
}

export function groupIdOf({ group }: KafkaUrl): string {
  if (group !== undefined) return group;
  throw new ConfigError(
    "On Kafka, all but sending needs a consumer group. Add one to the URL, as in kafka://host:9092?group=billing.",
  );
}

/** The queue that `topic` belongs to, if it is named as a dead-letter or replay topic of the group. */
export function queueOfGroupTopic(topic: string, groupId: string): string | undefined {
  const suffix = [`.${groupId}.dead`, `.${groupId}.replay`].find((one) => topic.endsWith(one));
  return suffix && topic.slice(0, -suffix.length);
}

export function groupTopics(cluster: Cluster, url: KafkaUrl, queue: string): GroupTopics {
  const { from, create, compression } = url;
  const id = groupIdOf(url);
  const source = new Topic(cluster, queue, "source", create);
  const documents = (role: "dead" | "replay", largestBatch?: number): Documents => {
    const topic = new Topic(cluster, `${queue}.${id}.${role}`, role, create);
    return new Documents(cluster, new Producer(cluster, compression, largestBatch), topic);
  };
  const [dead, replays] = [documents("dead"), documents("replay", REPLAY_BATCH)];
  const mark = new ReplayMark(cluster, dead, replays);
  return { group: { id, from, source: queue, replay: replays.topic.name, mark }, source, dead, replays };
}
