import type { OutgoingRecord } from "../../records/record.js";
import type { Inspector } from "../capabilities.js";
import type { Consumer, Depth, LetterStore, Receiver, Transport, TransportOptions } from "../contract.js";
import { Cluster } from "./client/cluster.js";
import { checkCanCompress } from "./client/compression.js";
import { resilientLogin } from "./client/login.js";
import { Producer } from "./client/producer.js";
import { KafkaConsumer } from "./consumer/consumer.js";
import { lagOf } from "./group/group.js";
import { groupTopics } from "./group-topics.js";
import { KafkaInspector } from "./inspector.js";
import { KafkaLetters } from "./letters/letter-store.js";
import { Sender } from "./sender.js";
import { type KafkaSettings, SETTINGS } from "./settings.js";
import { Topic } from "./topics.js";
import { type KafkaUrl, parseKafkaUrl } from "./url.js";

type KafkaOptions = TransportOptions & { readonly kafka?: KafkaSettings | undefined };

/** Checks the URL. Nothing connects before it is needed. */
export function openKafka(url: string, options: KafkaOptions): Transport {
  // A kafkajs configuration that is carried over has more settings. None is needed, so they draw only a warning.
  const unused = Object.keys(options.kafka ?? {}).filter((name) => !SETTINGS.some((known) => known === name));
  if (unused.length > 0) {
    options.log.warn(
      `The option kafka takes ${SETTINGS.join(", ")}. These have no effect: ${unused.join(", ")}.`,
    );
  }
  const parsed = parseKafkaUrl(url);
  checkCanCompress(parsed.compression);
  return new KafkaTransport(parsed, options);
}

class KafkaTransport implements Transport {
  readonly inspector: Inspector;
  readonly #url: KafkaUrl;
  readonly #settings: KafkaSettings;
  readonly #options: KafkaOptions;
  readonly #cluster: Cluster;
  readonly #producer: Producer;
  readonly #senders = new Map<string, Sender>();
  readonly #letters = new Map<string, LetterStore>();

  constructor(url: KafkaUrl, options: KafkaOptions) {
    this.#url = url;
    this.#options = options;
    const given = options.kafka ?? {};
    this.#settings = { ...given, ssl: given.ssl ?? url.tls, sasl: resilientLogin(given.sasl ?? url.sasl) };
    this.#cluster = new Cluster(url.seeds, this.#settings);
    this.#producer = new Producer(this.#cluster, url.compression);
    this.inspector = new KafkaInspector(this.#cluster, url);
  }

  async admission(queue: string): Promise<(record: OutgoingRecord) => string | undefined> {
    return this.#sender(queue).admission();
  }

  async send(queue: string, records: readonly OutgoingRecord[]): Promise<void> {
    await this.#sender(queue).send(records);
  }

  async consume(queue: string, receiver: Receiver): Promise<Consumer> {
    this.#cluster.closed.throwIfAborted();
    const cluster = new Cluster(this.#url.seeds, this.#settings);
    const consumer = new KafkaConsumer(
      cluster,
      groupTopics(cluster, this.#url, queue),
      receiver,
      this.#options,
    );
    this.#cluster.closed.addEventListener("abort", () => cluster.close(), { signal: cluster.closed });
    await consumer.start();
    return consumer;
  }

  async depth(queue: string): Promise<Depth> {
    const { group } = groupTopics(this.#cluster, this.#url, queue);
    return { waiting: await lagOf(this.#cluster, group) };
  }

  letters(queue: string): LetterStore {
    let letters = this.#letters.get(queue);
    if (!letters) {
      const { dead, replays } = groupTopics(this.#cluster, this.#url, queue);
      this.#letters.set(queue, (letters = new KafkaLetters(this.#cluster, queue, dead, replays)));
    }
    return letters;
  }

  close(): Promise<void> {
    this.#cluster.close();
    return Promise.resolve();
  }

  #sender(queue: string): Sender {
    let sender = this.#senders.get(queue);
    if (!sender) {
      const topic = new Topic(this.#cluster, queue, "source", this.#url.create);
      this.#senders.set(queue, (sender = new Sender(this.#cluster, this.#producer, topic)));
    }
    return sender;
  }
}
