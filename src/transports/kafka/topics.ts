import { setTimeout as sleep } from "node:timers/promises";
import { ConfigError } from "../../base/config-error.js";
import { createTopic, describeTopicConfig, type TopicConfig } from "./client/admin.js";
import type { Cluster } from "./client/cluster.js";
import { CODES } from "./client/error-codes.js";
import { BrokerError, errorType, explainDenial, MissingTopicError } from "./client/errors.js";
import { UnsupportedVersionError } from "./client/link.js";
import { metadataRequest } from "./client/metadata.js";
import { LEGAL_NAME } from "./url.js";

type Role = "source" | "dead" | "replay";

/** A topic is missing and cannot be created, or has settings with which it cannot serve. */
export class UnusableTopicError extends ConfigError {}

const KEEP_FOR_EVER = { "retention.ms": "-1", "retention.bytes": "-1" };
const SETTINGS: Record<Role, Record<string, string>> = {
  source: {},
  // Only closed segments are compacted: closing them daily lets removed dead letters leave the disk.
  dead: { "cleanup.policy": "compact", ...KEEP_FOR_EVER, "segment.ms": "86400000" },
  replay: { "cleanup.policy": "delete", ...KEEP_FOR_EVER },
};
const READ_SETTINGS = ["max.message.bytes", "cleanup.policy", "retention.ms", "retention.bytes"];
/** A broker hangs up on a request past `socket.request.max.bytes`, which is 100 MiB by default. */
const LARGEST_REQUEST = 100 * 2 ** 20 - 1024;
const SMALLEST_LIMIT = 2048;
const CONFIG_AGE = 60_000;

/** One topic: created if it is missing, and checked for its role. */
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

  /**
   * Makes sure that the topic exists and is usable, and resolves with its `max.message.bytes`. If this user
   * may not read that, it resolves with the most that any broker takes.
   */
  prepare(maxAge = CONFIG_AGE): Promise<number> {
    if (!this.#prepared || performance.now() - this.#prepared.at > maxAge) {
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
    if (!(await this.#cluster.metadata(this.name, 0))) {
      await this.#make();
      await this.#cluster.leader({ topic: this.name, index: 0 });
    }
    const config = await this.#config();
    const problem = this.#role === "source" ? undefined : problemWith(this.#role, config);
    if (problem !== undefined) {
      const subject = `The ${this.#role === "dead" ? "dead-letter" : "replay"} topic "${this.name}"`;
      throw new UnusableTopicError(`${subject} ${problem}`);
    }
    this.isCompacted = config["cleanup.policy"]?.includes("compact") ?? false;
    return Math.min(Number(config["max.message.bytes"] ?? Infinity), LARGEST_REQUEST);
  }

  async #make(): Promise<void> {
    const settings = SETTINGS[this.#role];
    const remedy = this.#role === "source" ? "Create it." : `Create it with ${describe(settings)}.`;
    if (!this.#create)
      throw new UnusableTopicError(
        `The topic "${this.name}" does not exist, and the URL says create=false. ${remedy}`,
      );
    const { controller } = await this.#cluster.any(metadataRequest([]));
    if (!controller) throw new BrokerError(CODES.notController, `to create the topic "${this.name}"`);
    const link = this.#cluster.link(controller);
    try {
      await link.send(
        createTopic(this.name, this.#role === "source" ? -1 : 1, settings, link.requestTimeout),
      );
    } catch (error) {
      const isRefusal =
        error instanceof UnsupportedVersionError || (error instanceof BrokerError && !error.retriable);
      if (!isRefusal) throw error;
      throw new UnusableTopicError(
        `The topic "${this.name}" does not exist and could not be created. ${error.message} ${remedy}`,
      );
    }
  }

  async #config(): Promise<TopicConfig> {
    try {
      return await this.#cluster.any(describeTopicConfig(this.name, READ_SETTINGS));
    } catch (error) {
      // Most producers and consumers lack this right, and the broker still enforces the settings.
      const isHidden =
        error instanceof UnsupportedVersionError || errorType(error) === "TOPIC_AUTHORIZATION_FAILED";
      if (this.#role === "source" && isHidden) return {};
      throw explainDenial(error, "DescribeConfigs", `the topic "${this.name}"`);
    }
  }
}

function problemWith(role: "dead" | "replay", config: TopicConfig): string | undefined {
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

function describe(config: TopicConfig): string {
  return Object.entries(config)
    .map(([name, value]) => `${name}=${value ?? ""}`)
    .join(", ");
}
