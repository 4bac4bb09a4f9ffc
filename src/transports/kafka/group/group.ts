import { byTopic, type Cluster, type TopicPartition } from "../client/cluster.js";
import { logOffset } from "../client/fetch.js";
import type { ReplayMark } from "../letters/replay-mark.js";
import { type Bookmark, bookmarkAt, readBookmark } from "./bookmark.js";

/** A consumer group as it reads one queue. */
export interface Group {
  readonly id: string;
  readonly source: string;
  readonly replay: string;
  readonly from: "earliest" | "latest";
  readonly mark: ReplayMark;
}

/** By partition number. A partition for which the group has never committed is absent. */
export async function readBookmarks(
  cluster: Cluster,
  groupId: string,
  partitions: readonly TopicPartition[],
): Promise<Map<number, Bookmark>> {
  const bookmarks = new Map<number, Bookmark>();
  // To kafkajs, no topics means all of them.
  if (partitions.length === 0) return bookmarks;
  const topics = byTopic(partitions, ({ index }) => ({ partition: index }));
  const { responses } = await cluster.atCoordinator(groupId, (link) =>
    link.call((broker) => broker.offsetFetch({ groupId, topics })),
  );
  for (const { topic, partitions: found } of responses) {
    for (const { partition, offset, metadata } of found) {
      const subject = `The commit of the group "${groupId}" for partition ${partition} of the topic "${topic}"`;
      if (Number(offset) >= 0) bookmarks.set(partition, readBookmark(subject, Number(offset), metadata));
    }
  }
  return bookmarks;
}

/** The offsets that the group has not finished, in the queue's topic and in its own replay topic. */
export async function lagOf(cluster: Cluster, group: Group): Promise<number> {
  const lags = [group.source, group.replay].map(async (topic) => {
    const partitions = await cluster.partitions(topic, 0);
    const bookmarks = await readBookmarks(cluster, group.id, partitions);
    if (bookmarks.size === 0 && topic === group.source && group.from === "latest") return [];
    if (topic === group.replay && partitions.length > 0 && !bookmarks.has(0))
      bookmarks.set(0, bookmarkAt(await group.mark.read()));
    return Promise.all(
      partitions.map((one) => lagAt(cluster, one, bookmarks.get(one.index) ?? bookmarkAt(0))),
    );
  });
  return (await Promise.all(lags)).flat().reduce((sum, lag) => sum + lag, 0);
}

async function lagAt(cluster: Cluster, partition: TopicPartition, bookmark: Bookmark): Promise<number> {
  const [start, end] = await Promise.all([
    logOffset(cluster, partition, "start"),
    logOffset(cluster, partition, "end"),
  ]);
  // A bookmark past the end is of a log that is gone, and a worker will read this one from its start.
  if (bookmark.seen > end) return end - start;
  return (
    bookmark.unfinished.filter((offset) => offset >= start).length + end - Math.max(bookmark.seen, start)
  );
}
