import { setTimeout as sleep } from "node:timers/promises";
import type { Inspector, WaitingMessage } from "../capabilities.js";
import type { Cluster } from "./client/cluster.js";
import { fetchOnce } from "./client/fetch.js";
import { logOffset } from "./client/log-offsets.js";
import { metadataRequest } from "./client/metadata.js";
import { readWholeBatches } from "./client/read-batches.js";
import { PreviousOwner } from "./consumer/previous-owner.js";
import { offsetOf } from "./group/commit-state.js";
import { type Backlog, backlogsOf } from "./group/group.js";
import { fetchOffsets } from "./group/offsets.js";
import { describeGroup, type GroupDescription } from "./group/protocol.js";
import { groupIdOf, groupTopics, queueOfGroupTopic } from "./group-topics.js";
import type { Documents } from "./letters/documents.js";
import { readReplay } from "./letters/replay-record.js";
import type { KafkaUrl } from "./url.js";
import { fromWire, nativeIdOf, refuseNewer } from "./wire-record.js";

const FETCH_BYTES = 2 ** 20;
const BROWSE_BATCH = { count: 1000, bytes: 2 * 2 ** 20 };
/** How long to wait for a rebalance to end. A member that has died holds one up for its whole session. */
const REBALANCE_WAIT = 2000;

/** Reads a group's offsets, members and records. It joins no group and creates no topic. */
export class KafkaInspector implements Inspector {
  readonly #cluster: Cluster;
  readonly #url: KafkaUrl;

  constructor(cluster: Cluster, url: KafkaUrl) {
    this.#cluster = cluster;
    this.#url = url;
  }

  /** The topics for which the group has offsets, or a dead-letter or replay topic, which outlast the offsets. */
  async queues(): Promise<string[]> {
    const [cluster, groupId] = [this.#cluster, groupIdOf(this.#url)];
    const [commits, { topics }] = await Promise.all([
      cluster.persist(() => cluster.atCoordinator(groupId, fetchOffsets(groupId, null))),
      cluster.persist(() => cluster.any(metadataRequest(null))),
    ]);
    const existing = new Set(topics.map(({ name }) => name));
    const queues = [
      ...commits.map(({ topic }) => queueOfGroupTopic(topic, groupId) ?? topic),
      // "a.b.c.dead" may as well be of the queue "a" and the group "b.c", so the queue's topic must exist.
      ...topics
        .flatMap(({ name }) => queueOfGroupTopic(name, groupId) ?? [])
        .filter((queue) => existing.has(queue)),
    ];
    return [...new Set(queues)];
  }

  async workers(queue: string): Promise<number> {
    const [cluster, groupId] = [this.#cluster, groupIdOf(this.#url)];
    const describe = (): Promise<GroupDescription> =>
      cluster.persist(() => cluster.atCoordinator(groupId, describeGroup(groupId)));
    let group = await describe();
    for (const end = performance.now() + REBALANCE_WAIT; group.isRebalancing && performance.now() < end;) {
      await sleep(100);
      group = await describe();
    }
    return group.members.filter(({ topics }) => group.isRebalancing || topics.includes(queue)).length;
  }

  /** Goes by the last commit, so a message that was finished a moment ago may still be listed. */
  async *browse(queue: string): AsyncGenerator<WaitingMessage[]> {
    const { group, replays } = groupTopics(this.#cluster, this.#url, queue);
    for (const backlog of await this.#cluster.persist(() => backlogsOf(this.#cluster, group)))
      yield* this.#browse(backlog, backlog.topic === group.replay ? replays : undefined);
  }

  async *#browse(backlog: Backlog, replays: Documents | undefined): AsyncGenerator<WaitingMessage[]> {
    const { topic, index, state, end } = backlog;
    const committed = new PreviousOwner(state, 0);
    const isWanted = (offset: number): boolean => offset < end && !committed.isFinished(offset);
    let messages: WaitingMessage[] = [];
    let bytes = 0;
    for (let offset = offsetOf(state); offset < end;) {
      const fetched = await fetchOnce(this.#cluster, { topic, index, offset }, FETCH_BYTES, true);
      if (!fetched) {
        // Retention has overtaken the reading, or else the log was cut short.
        const start = await this.#cluster.persist(() => logOffset(this.#cluster, backlog, "start"));
        offset = start > offset ? committed.firstWanted(start) : end;
        continue;
      }
      for await (const batch of readWholeBatches(fetched, isWanted)) {
        for (const stored of batch.records) {
          if (!isWanted(stored.offset)) continue;
          if (!replays) refuseNewer(backlog, stored);
          const found = replays
            ? await readReplay(replays, stored)
            : { record: fromWire(stored), size: stored.size };
          if (!found) continue;
          const note = committed.noteOf(stored.offset);
          const dueAt = note && note.due > Date.now() ? note.due : undefined;
          messages.push({
            record: found.record,
            nativeId: nativeIdOf(backlog, stored),
            progress: note?.progress,
            state: dueAt === undefined ? "waiting" : "retrying",
            dueAt,
          });
          bytes += found.size;
          if (messages.length < BROWSE_BATCH.count && bytes < BROWSE_BATCH.bytes) continue;
          yield messages;
          [messages, bytes] = [[], 0];
        }
        offset = committed.firstWanted(Math.max(offset, batch.next));
      }
    }
    if (messages.length > 0) yield messages;
  }
}
