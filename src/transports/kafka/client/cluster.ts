import { setMaxListeners } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { withDeadline } from "../../../base/deadline.js";
import type { KafkaSettings } from "../settings.js";
import type { Address } from "../url.js";
import { CODES, errorFromCode, explainDenial, isFinal, UnavailableError } from "./errors.js";
import { firstAnswer } from "./first-answer.js";
import { Link } from "./link.js";
import { type Metadata, metadataOf } from "./metadata.js";

/** A broker answers a connection's requests in order, so those that it holds get their own. */
type Channel = "main" | "fetch" | "poll" | "group" | "join";

export interface TopicPartition {
  readonly topic: string;
  readonly index: number;
}

const METADATA_AGE = 30_000;
/**
 * By default a cluster takes 9 s to notice that a broker has died, and then elects other leaders. If that
 * broker hangs, two requests to it time out first.
 */
const FAILOVER = 20_000;

/** Finds the broker for a request. Nothing here retries but `persist`. */
export class Cluster {
  readonly #seeds: readonly Address[];
  readonly #settings: KafkaSettings;
  readonly #links = new Map<string, Link>();
  readonly #replaced = new Set<Link>();
  readonly #topics = new Map<string, { readonly at: number; readonly metadata: Metadata }>();
  readonly #coordinators = new Map<string, Address>();
  readonly #closing = new AbortController();
  /** Whom to ask about the cluster: first the one that answered last. */
  #known: readonly Address[];
  #hasSeveral = false;
  #answeredAt = -Infinity;

  constructor(seeds: readonly Address[], settings: KafkaSettings) {
    this.#seeds = this.#known = seeds;
    this.#settings = settings;
    setMaxListeners(0, this.closed);
  }

  get closed(): AbortSignal {
    return this.#closing.signal;
  }

  link(address: Address, channel: Channel = "main"): Link {
    this.closed.throwIfAborted();
    const name = `${channel} ${nameOf(address)}`;
    const known = this.#links.get(name);
    if (known?.usable) return known;
    for (const old of this.#replaced) if (old.idle && this.#replaced.delete(old)) old.close();
    if (known) this.#replaced.add(known);
    const link = new Link(address, this.#settings);
    this.#links.set(name, link);
    return link;
  }

  /** Asks the brokers in turn until one answers. Several may get the request. */
  async any<T>(request: (link: Link) => Promise<T>): Promise<T> {
    const besides = (address: Address): Address[] => this.#known.filter((other) => other !== address);
    const { address, answer } = await firstAnswer(
      this.#known.map((one) => async () => {
        try {
          return { address: one, answer: await request(this.link(one)) };
        } catch (error) {
          if (error instanceof UnavailableError) this.#known = [...besides(one), one];
          throw error;
        }
      }),
    );
    this.#known = [address, ...besides(address)];
    this.#answeredAt = performance.now();
    return answer;
  }

  async metadata(topic: string, maxAge = METADATA_AGE): Promise<Metadata> {
    const cached = this.#topics.get(topic);
    if (cached?.metadata.leaders && performance.now() - cached.at < maxAge) return cached.metadata;
    const metadata = await this.any((link) => link.exchange(metadataOf(topic)));
    this.#topics.set(topic, { at: performance.now(), metadata });
    this.#hasSeveral ||= metadata.brokers.length > 1;
    const current = new Map([...this.#seeds, ...metadata.brokers].map((one) => [nameOf(one), one]));
    const kept = this.#known.filter((address) => current.delete(nameOf(address)));
    this.#known = [...kept, ...current.values()];
    return metadata;
  }

  /** None if there is no such topic. */
  async partitions(topic: string, maxAge?: number): Promise<TopicPartition[]> {
    const { leaders = [] } = await this.metadata(topic, maxAge);
    return Array.from(leaders, (_, index) => ({ topic, index }));
  }

  async leader({ topic, index }: TopicPartition): Promise<Address> {
    const { leaders } = await this.metadata(topic);
    if (!leaders)
      throw Object.assign(errorFromCode(CODES.unknownTopic), {
        message: `The topic "${topic}" does not exist.`,
      });
    const leader = leaders[index];
    if (!leader) throw new UnavailableError(`Partition ${index} of the topic "${topic}" has no leader.`);
    return leader;
  }

  async atCoordinator<T>(
    groupId: string,
    request: (link: Link) => Promise<T>,
    channel: Channel = "group",
  ): Promise<T> {
    let address = this.#coordinators.get(groupId);
    try {
      if (!address) {
        const found = await this.any((link) =>
          link.call((broker) => broker.findGroupCoordinator({ groupId, coordinatorType: 0 })),
        );
        this.#coordinators.set(groupId, (address = found.coordinator));
      }
      return await request(this.link(address, channel));
    } catch (error) {
      this.#coordinators.delete(groupId);
      // A join may rightly take long, so its own time-out would be slow to find the broker gone.
      if (address && error instanceof UnavailableError)
        this.#links.get(`join ${nameOf(address)}`)?.close("is not answering");
      throw explainDenial(error, "Read", `the group "${groupId}" or its topics`);
    }
  }

  /** After a failed request: leaders may have moved. */
  forgetLeaders(): void {
    this.#topics.clear();
  }

  /** Repeats `work` for a few seconds while it fails in a way that may pass. */
  async persist<T>(work: () => Promise<T>): Promise<T> {
    const start = performance.now();
    for (let delay = 25; ; delay = Math.min(delay * 2, 400)) {
      try {
        return await work();
      } catch (error) {
        this.forgetLeaders();
        if (isFinal(error) || this.closed.aborted) throw error;
        // A broker that answers is electing or loading, which ends; one that is away may stay away.
        const patience = error instanceof UnavailableError ? 3000 : 8000;
        const spent = performance.now() - start;
        if (spent > FAILOVER || (spent > patience && !(await this.#mayFailOver()))) throw error;
        await sleep(delay);
      }
    }
  }

  close(): void {
    this.#closing.abort(new Error("The connection to Kafka has been closed."));
    for (const link of [...this.#links.values(), ...this.#replaced]) link.close();
    this.#links.clear();
  }

  /** True if this is a cluster of several brokers, and one of them still answers. */
  async #mayFailOver(): Promise<boolean> {
    if (!this.#hasSeveral) return false;
    if (performance.now() - this.#answeredAt < 2000) return true;
    const answer = this.any((link) => link.call((broker) => broker.apiVersions()));
    return withDeadline(answer, 3000, "No broker answers.").then(
      () => true,
      () => false,
    );
  }
}

export function nameOf({ host, port }: Address): string {
  return `${host}:${port}`;
}

export function partitionId({ topic, index }: TopicPartition): string {
  return `${topic}/${index}`;
}

export function groupBy<T, K>(items: Iterable<T>, keyOf: (item: T) => K): Map<K, T[]> {
  const groups = new Map<K, T[]>();
  for (const item of items) {
    const key = keyOf(item);
    const group = groups.get(key);
    if (group) group.push(item);
    else groups.set(key, [item]);
  }
  return groups;
}

/** The shape in which requests name partitions. */
export function byTopic<T extends TopicPartition, U>(
  partitions: Iterable<T>,
  describe: (partition: T) => U,
): { topic: string; partitions: U[] }[] {
  const groups = groupBy(partitions, ({ topic }) => topic);
  return Array.from(groups, ([topic, group]) => ({ topic, partitions: group.map(describe) }));
}
