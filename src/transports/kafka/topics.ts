import { setTimeout as sleep } from "node:timers/promises";
import { ConfigError } from "../../base/config-error.js";
import type { Cluster } from "./client/cluster.js";
import { CODES, errorFromCode, errorType, explainDenial, MissingTopicError } from "./client/errors.js";
import { LEGAL_NAME } from "./url.js";

type Role = "source" | "dead" | "replay";
type Config = Readonly<Record<string, string | undefined>>;

const KEEP_FOR_EVER = { "retention.ms": "-1", "retention.bytes": "-1" };
const SETTINGS: Record<Role, Record<string, string>> = {
  source: {},
  // Only closed segments are compacted: closing them daily lets removed letters leave the disk.
  dead: { "cleanup.policy": "compact", ...KEEP_FOR_EVER, "segment.ms": "86400000" },
  replay: { "cleanup.policy": "delete", ...KEEP_FOR_EVER },
};
const READ_SETTINGS = ["max.message.bytes", "cleanup.policy", "retention.ms", "retention.bytes"];
const DEFAULT_LIMIT = 1_048_588;
const SMALLEST_LIMIT = 2048;
const CONFIG_AGE = 60_000;

/** One topic: made if it is missing, and checked for its role. */
export class Topic {
  readonly name: string;
  /** As `prepare` last found it. */
  isCompacted = false;
  readonly #cluster: Cluster;
  readonly #role: Role;
  readonly #create: boolean;
  #prepared: { readonly at: number; readonly limit: Promise<number> } | undefined;

  constructor(cluster: Cluster, name: string, role: Role, create: boolean) {
    if (!LEGAL_NAME.test(name) || name.length > 249 || name === "." || name === "..") {
      throw new ConfigError(
        `${JSON.stringify(name)} cannot be a Kafka topic. Use up to 249 letters, digits, ".", "_" and "-".`,
      );
    }
    this.name = name;
    this.#cluster = cluster;
    this.#role = role;
    this.#create = create;
  }

  /** Makes sure that the topic exists and is fit, and resolves with its `max.message.bytes`. */
  prepare(): Promise<number> {
    if (!this.#prepared || performance.now() - this.#prepared.at > CONFIG_AGE) {
      const limit = this.#cluster.persist(() => this.#inspect());
      limit.catch(() => this.forget());
      this.#prepared = { at: performance.now(), limit };
    }
    return this.#prepared.limit;
  }

  /** Runs a write to the topic. If that finds the topic deleted, it is made again. */
  async writing<T>(write: (limit: number) => Promise<T>): Promise<T> {
    for (let tries = 1; ; tries++) {
      const limit = await this.prepare();
      try {
        return await write(limit);
      } catch (error) {
        this.forget();
        if (!(error instanceof MissingTopicError) || tries === 5) throw error;
        // A topic that was just made takes a moment to reach every broker.
        await sleep(100 * tries);
      }
    }
  }

  forget(): void {
    this.#prepared = undefined;
  }

  async #inspect(): Promise<number> {
    if (!(await this.#cluster.metadata(this.name, 0)).leaders) {
      await this.#make();
      await this.#cluster.leader({ topic: this.name, index: 0 });
    }
    const config = await this.#config();
    const fault = this.#role === "source" ? undefined : faultOf(this.#role, config);
    if (fault !== undefined) {
      const subject = `The ${this.#role === "dead" ? "dead-letter" : "replay"} topic "${this.name}"`;
      throw new ConfigError(`${subject} ${fault}`);
    }
    this.isCompacted = config["cleanup.policy"]?.includes("compact") ?? false;
    return Number(config["max.message.bytes"] ?? DEFAULT_LIMIT);
  }

  async #make(): Promise<void> {
    const settings = Object.entries(SETTINGS[this.#role]);
    const how = settings.length > 0 ? ` with ${describe(SETTINGS[this.#role])}` : "";
    if (!this.#create) {
      throw new ConfigError(
        `The topic "${this.name}" does not exist, and the URL says create=false. Create it${how}.`,
      );
    }
    const topic = {
      topic: this.name,
      numPartitions: this.#role === "source" ? -1 : 1,
      replicationFactor: -1,
      configEntries: settings.map(([name, value]) => ({ name, value })),
    };
    const { controller } = await this.#cluster.metadata(this.name);
    if (!controller) throw errorFromCode(CODES.notController);
    try {
      await this.#cluster.link(controller).call((broker) => broker.createTopics({ topics: [topic] }));
    } catch (thrown) {
      const error = (thrown as { errors?: Error[] }).errors?.[0] ?? (thrown as Error);
      if (errorType(error) === "TOPIC_ALREADY_EXISTS") return;
      if (!("type" in error) || ("retriable" in error && error.retriable)) throw error;
      throw new ConfigError(
        `The topic "${this.name}" does not exist and could not be created (${error.message}). Create it${how}.`,
      );
    }
  }

  async #config(): Promise<Config> {
    const resources = [{ type: 2 as const, name: this.name, configNames: READ_SETTINGS }];
    try {
      const answer = await this.#cluster.any((link) =>
        link.call((broker) => broker.describeConfigs({ resources })),
      );
      const entries = answer.resources[0]?.configEntries ?? [];
      return Object.fromEntries(entries.map((entry) => [entry.configName, entry.configValue]));
    } catch (error) {
      // Most producers and consumers lack this right, and the broker still enforces its limit.
      if (this.#role === "source" && errorType(error) === "TOPIC_AUTHORIZATION_FAILED") return {};
      throw explainDenial(error, "DescribeConfigs", `the topic "${this.name}"`);
    }
  }
}

function faultOf(role: "dead" | "replay", config: Config): string | undefined {
  const policy = config["cleanup.policy"] ?? "";
  const expires = config["retention.ms"] !== "-1" || config["retention.bytes"] !== "-1";
  if (policy.includes("compact") !== (role === "dead") || (policy.includes("delete") && expires)) {
    const found = Object.fromEntries(READ_SETTINGS.slice(1).map((name) => [name, config[name]]));
    const wanted = role === "dead" ? { "cleanup.policy": "compact" } : SETTINGS.replay;
    return `has ${describe(found)}, so it cannot keep its records safely. Set ${describe(wanted)}.`;
  }
  const limit = Number(config["max.message.bytes"]);
  return limit < SMALLEST_LIMIT
    ? `cannot be written: its max.message.bytes is ${limit}. Set it to ${SMALLEST_LIMIT} or more.`
    : undefined;
}

function describe(config: Config): string {
  return Object.entries(config)
    .map(([name, value]) => `${name}=${value ?? ""}`)
    .join(", ");
}
