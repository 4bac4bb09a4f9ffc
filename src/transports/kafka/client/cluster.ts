import { setMaxListeners } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { type BackOff, backOff } from "../../../base/back-off.js";
import { withDeadline } from "../../../base/deadline.js";
import type { KafkaSettings } from "../settings.js";
import { type Address, nameOf } from "../url.js";
import { CODES } from "./error-codes.js";
import { BrokerError, explainDenial, isFinal, throwIfError, UnavailableError } from "./errors.js";
import { firstAnswer } from "./first-answer.js";
import { Link } from "./link.js";
import {
  isAhead,
  type Metadata,
  metadataRequest,
  type TopicMetadata,
  withLatestLeaders,
} from "./metadata.js";
import { describePartition, type Request, type TopicPartition } from "./wire.js";

/**
 * A broker answers a connection's requests in order, so long-polling requests get a connection of their own.
 */
type Channel = "main" | "produce" | "fetch" | "poll" | "group" | "join";

export interface Leader {
  readonly address: Address;
  readonly epoch: number;
  readonly topicId: string | undefined;
}

const METADATA_AGE = 30_000;
/**
 * By default a cluster takes 9 s to notice that a broker has died, and then elects other leaders. If that
 * broker hangs, two requests to it time out first.
 */
const FAILOVER = 20_000;
const RETRIES: BackOff = { delay: 10, factor: 1.5, maxDelay: 400 };
/** How long a cross-check of metadata may take, and how long a broker that missed it is then left out. */
const CROSS_CHECK = { timeout: 1000, pause: 30_000 };

/** Finds the broker for a request. Nothing here retries but `persist`. */
export class Cluster {
  readonly #seeds: readonly Address[];
  readonly #settings: KafkaSettings;
  readonly #links = new Map<string, Link>();
  readonly #replaced = new Set<Link>();
  readonly #topics = new Map<string, { at: number; readonly metadata: TopicMetadata }>();
  readonly #refreshing = new Map<string, Promise<TopicMetadata | undefined>>();
  readonly #coordinators = new Map<string, Address>();
  /** When each broker last missed a cross-check. */
  readonly #missedAt = new Map<string, number>();
  readonly #closing = new AbortController();
  /** Whom to ask about the cluster: first the one that answered last. */
  #known: readonly Address[];
  #hasSeveral = false;
  #answeredAt = -Infinity;
  #crossChecks = 0;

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
    const link = new Link(address, this.#settings, known?.throttledFor);
    this.#links.set(name, link);
    return link;
  }

  /** Asks the brokers in turn until one answers. Several may get the request. */
  async any<T>(request: Request<T>): Promise<T> {
    return (await this.#askInTurn(request)).answer;
  }

  /** Undefined if there is no such topic. With a `maxAge` of 0, the answer is from after the call. */
  async metadata(topic: string, maxAge = METADATA_AGE): Promise<TopicMetadata | undefined> {
    const cached = this.#topics.get(topic);
    if (cached && performance.now() - cached.at < maxAge) return cached.metadata;
    const pending = maxAge > 0 && this.#refreshing.get(topic);
    if (pending) return pending;
    const refresh = this.#refresh(topic);
    this.#refreshing.set(topic, refresh);
    return refresh.finally(() => this.#refreshing.get(topic) === refresh && this.#refreshing.delete(topic));
  }

  /** None if there is no such topic. */
  async partitions(topic: string, maxAge?: number): Promise<TopicPartition[]> {
    const metadata = await this.metadata(topic, maxAge);
    return metadata?.leaders.map((_, index) => ({ topic, index })) ?? [];
  }

  async leader(partition: TopicPartition, maxAge?: number): Promise<Leader> {
    const metadata = await this.metadata(partition.topic, maxAge);
    if (!metadata) throw new BrokerError(CODES.unknownTopic, `to describe the topic "${partition.topic}"`);
    const leader = metadata.leaders[partition.index];
    if (!leader?.address)
      throw new UnavailableError(`Kafka has no leader for ${describePartition(partition)}.`);
    return { address: leader.address, epoch: leader.epoch, topicId: metadata.id };
  }

  async atCoordinator<T>(groupId: string, request: Request<T>, channel: Channel = "group"): Promise<T> {
    let address = this.#coordinators.get(groupId);
    try {
      if (!address) this.#coordinators.set(groupId, (address = await this.any(findCoordinator(groupId))));
      return await this.link(address, channel).send(request);
    } catch (error) {
      this.#coordinators.delete(groupId);
      // A join can legitimately take long, so its own time-out would be slow to detect that the broker is
      // gone.
      if (address && error instanceof UnavailableError)
        this.#links.get(`join ${nameOf(address)}`)?.close("is not answering");
      throw explainDenial(error, "Read", `the group "${groupId}" or its topics`);
    }
  }

  /** Call this after a failed request, since leaders may have moved. Their epochs are still remembered. */
  forgetLeaders(): void {
    for (const cached of this.#topics.values()) cached.at = -Infinity;
  }

  /** Repeats `work` for a few seconds while it fails with a retriable error. */
  async persist<T>(work: () => Promise<T>): Promise<T> {
    // Counted from the first failure, since the work may have been delayed by a quota before that.
    let start: number | undefined;
    for (let failures = 1; ; failures++) {
      const attemptedAt = performance.now();
      try {
        return await work();
      } catch (error) {
        this.forgetLeaders();
        if (isFinal(error) || this.closed.aborted) throw error;
        start ??= Math.max(attemptedAt, performance.now() - FAILOVER / 2);
        // A broker that answers is electing a leader or loading, which will end. An unreachable one may stay
        // unreachable.
        const patience = error instanceof UnavailableError ? 3000 : 8000;
        const spent = performance.now() - start;
        if (spent > FAILOVER || (spent > patience && !(await this.#mayFailOver()))) throw error;
        await sleep(backOff(RETRIES, failures));
      }
    }
  }

  close(): void {
    this.#closing.abort(new Error("The connection to Kafka has been closed."));
    for (const link of [...this.#links.values(), ...this.#replaced]) link.close();
    this.#links.clear();
  }

  async #askInTurn<T>(request: Request<T>): Promise<{ address: Address; answer: T }> {
    const first = await firstAnswer(
      this.#known.map((address) => async () => {
        try {
          return { address, answer: await this.link(address).send(request) };
        } catch (error) {
          if (error instanceof UnavailableError) this.#known = [...this.#besides(address), address];
          throw error;
        }
      }),
    );
    this.#known = [first.address, ...this.#besides(first.address)];
    this.#answeredAt = performance.now();
    return first;
  }

  #besides(address: Address): Address[] {
    return this.#known.filter((other) => nameOf(other) !== nameOf(address));
  }

  /**
   * A broker that is cut off from its controller goes on answering, with no error, from what it last knew.
   * So another broker is asked too, and the higher leader epochs win (KIP-320).
   */
  async #refresh(topic: string): Promise<TopicMetadata | undefined> {
    const request = metadataRequest([topic]);
    const first = await this.#askInTurn(request);
    const others = await this.#crossCheck(request, first.address, first.answer);
    const isListed = ({ brokers }: Metadata): boolean =>
      brokers.some((one) => nameOf(one) === nameOf(first.address));
    const better = others.find(
      ({ answer }) =>
        isAhead(answer.topics[0], first.answer.topics[0]) || (isListed(first.answer) && !isListed(answer)),
    );
    if (better) {
      this.#known = [better.address, ...this.#besides(better.address)];
      this.#coordinators.clear();
    }
    const trusted = (better ?? first).answer;
    this.#learnBrokers(trusted.brokers);

    // A new topic reaches the brokers one by one.
    const views = [...trusted.topics, ...others.flatMap(({ answer }) => answer.topics)];
    const known = this.#topics.get(topic)?.metadata;
    this.#topics.delete(topic);
    if (views.length === 0) return undefined;
    // Without an id, a lower epoch may belong to a topic that was created again, so it has to be believed.
    const metadata = [...views, ...(known?.id ? [known] : [])].reduce(withLatestLeaders);
    this.#topics.set(topic, { at: performance.now(), metadata });
    return metadata;
  }

  async #crossCheck(
    request: Request<Metadata>,
    asked: Address,
    { brokers }: Metadata,
  ): Promise<{ address: Address; answer: Metadata }[]> {
    if (brokers.length < 2) return [];
    const others = brokers.filter((broker) => nameOf(broker) !== nameOf(asked));
    const fit = others.filter(
      (broker) => performance.now() - (this.#missedAt.get(nameOf(broker)) ?? -Infinity) > CROSS_CHECK.pause,
    );
    const turn = this.#crossChecks++ % Math.max(1, fit.length);
    // A broker that was reached under another name may be any of these, so it takes two to reach a second.
    const chosen = [...fit.slice(turn), ...fit.slice(0, turn)].slice(
      0,
      others.length < brokers.length ? 1 : 2,
    );
    const answers = chosen.map(async (address) => {
      const answer = this.link(address).send(request);
      // An answer that is merely late lifts the pause.
      answer.then(
        () => this.#missedAt.delete(nameOf(address)),
        () => undefined,
      );
      try {
        return [{ address, answer: await withDeadline(answer, CROSS_CHECK.timeout, "It is late.") }];
      } catch {
        this.#missedAt.set(nameOf(address), performance.now());
        return [];
      }
    });
    return (await Promise.all(answers)).flat();
  }

  /** The URL's brokers are never forgotten, in case all others are replaced at once (KIP-899). */
  #learnBrokers(brokers: readonly Address[]): void {
    this.#hasSeveral ||= brokers.length > 1;
    const current = new Map([...this.#seeds, ...brokers].map((one) => [nameOf(one), one]));
    const kept = this.#known.filter((address) => current.delete(nameOf(address)));
    this.#known = [...kept, ...current.values()];
  }

  /** True if this is a cluster of several brokers, and one of them still answers. */
  async #mayFailOver(): Promise<boolean> {
    if (!this.#hasSeveral) return false;
    if (performance.now() - this.#answeredAt < 2000) return true;
    return withDeadline(this.any(metadataRequest([])), 3000, "No broker answers.").then(
      () => true,
      () => false,
    );
  }
}

function findCoordinator(groupId: string): Request<Address> {
  return {
    api: { name: "FindCoordinator", key: 10, versions: [1, 2], clientThrottlesFrom: 2 },
    write: (body) => void body.string(groupId).int8(0),
    read(body) {
      throwIfError(body.throttle().int16(), `to name the coordinator of the group "${groupId}"`);
      body.string(); // Error message.
      body.int32(); // Node id.
      return { host: body.string(), port: body.int32() };
    },
  };
}
