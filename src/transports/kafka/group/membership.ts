import { setTimeout as sleep } from "node:timers/promises";
import { ConfigError } from "../../../base/config-error.js";
import { ignore } from "../../../base/maybe-async.js";
import type { Receiver } from "../../contract.js";
import { keepTrying } from "../../keep-trying.js";
import type { Cluster } from "../client/cluster.js";
import { errorType, isFinal } from "../client/errors.js";
import { UnsupportedVersionError } from "../client/link.js";
import { assign, type Assignment, type Subscription } from "./assignor.js";
import { type Commit, commitOffsets } from "./offsets.js";
import {
  foreignMembers,
  heartbeat,
  type Identity,
  joinGroup,
  leaveGroup,
  syncGroup,
  usesNewProtocol,
} from "./protocol.js";

/** Whoever works on the member's partitions. */
export interface Owner extends Pick<Receiver, "trouble" | "fail"> {
  subscriptions(): readonly Subscription[];
  /** What is owned and not assigned must be handed over, and `rejoin` called. */
  assigned(assignment: Assignment): Promise<void>;
  /** Others may have every partition by now. */
  evicted(): void;
}

/**
 * One member of a consumer group. Work goes on during a rebalance, which is safe because a member is
 * in every generation for as long as the broker knows its id, and no leader gives away what it owns.
 */
export class Membership {
  /** On the clock of `performance.now()`: until then the broker cannot have given up on this member. */
  validUntil = 0;
  readonly #cluster: Cluster;
  readonly #groupId: string;
  readonly #lease: number;
  readonly #owner: Owner;
  #memberId = "";
  #generation: number | undefined;
  #joining = false;
  #mustJoin = false;
  #left = false;
  #expiry: NodeJS.Timeout | undefined;

  constructor(cluster: Cluster, groupId: string, lease: number, owner: Owner) {
    this.#cluster = cluster;
    this.#groupId = groupId;
    this.#lease = Math.ceil(lease);
    this.#owner = owner;
    cluster.closed.addEventListener("abort", () => clearTimeout(this.#expiry));
  }

  /** Resolves once the owner has taken its first assignment. It stays until the cluster is closed. */
  start(): Promise<void> {
    this.#beat().catch(this.#owner.fail);
    return this.#join();
  }

  rejoin(): void {
    this.#mustJoin = true;
    if (!this.#joining) this.#join().catch(this.#owner.fail);
  }

  /** False if a rebalance was in the way. The caller must own the partitions at the time of the call. */
  async commit(commits: readonly Commit[]): Promise<boolean> {
    const member = this.#identity();
    // Without a generation, the broker would take the commit for an administrator's.
    if (this.#generation === undefined) return false;
    try {
      await this.#cluster.atCoordinator(this.#groupId, commitOffsets(member, commits));
      return true;
    } catch (error) {
      if (this.#noticeRebalance(error, member)) return false;
      throw error;
    }
  }

  /** Leaves the group, so that the other members do not have to wait for the session to expire. */
  async leave(): Promise<void> {
    this.#left = true;
    const member = this.#identity();
    if (member.memberId === "") return;
    await this.#cluster.atCoordinator(this.#groupId, leaveGroup(member)).catch(ignore);
  }

  async #join(): Promise<void> {
    const attempt = (): Promise<void> => this.#cluster.persist(() => this.#joinOnce());
    this.#joining = true;
    try {
      do await keepTrying(this.#owner, "joining the group", this.#cluster.closed, attempt, isFinal);
      while (this.#mustJoin && !this.#left);
    } finally {
      this.#joining = false;
    }
  }

  async #joinOnce(): Promise<void> {
    if (this.#left) return;
    this.#mustJoin = false;
    try {
      const assignment = await this.#negotiate();
      if (assignment) await this.#owner.assigned(assignment);
      else this.#mustJoin = true;
    } catch (error) {
      if (errorType(error) === "INVALID_SESSION_TIMEOUT") {
        throw new ConfigError(
          `Kafka refuses a session time-out of ${this.#lease} ms. It must lie between the broker's ` +
            "group.min.session.timeout.ms and group.max.session.timeout.ms.",
        );
      }
      if (!this.#noticeRebalance(error, this.#identity())) throw error;
      this.#mustJoin = true;
    }
  }

  async #negotiate(): Promise<Assignment | undefined> {
    const [cluster, groupId] = [this.#cluster, this.#groupId];
    // A broker that assigns the partitions itself moves them without waiting for this worker's hand-over.
    // Asking first spares that group a rebalance for each try.
    if (this.#memberId === "" && (await this.#usesNewProtocol())) throw foreignMembers(groupId);
    if (this.#left) return undefined;
    const rebalanceTimeout = 2 * this.#lease;
    const request = joinGroup({
      ...this.#identity(),
      sessionTimeout: this.#lease,
      rebalanceTimeout,
      subscriptions: this.#owner.subscriptions(),
    });
    const { memberId, generation, brokerAssigns, members } = await cluster.atCoordinator(
      groupId,
      request,
      "join",
    );
    if (brokerAssigns) {
      this.#forgetMembership();
      await cluster.atCoordinator(groupId, leaveGroup({ ...this.#identity(), memberId })).catch(ignore);
      throw foreignMembers(groupId);
    }
    this.#memberId = memberId;
    this.#generation = generation;
    if (generation === undefined) return undefined;
    const asked = performance.now();
    const sync = syncGroup(this.#identity(), assign(members), rebalanceTimeout);
    const assignment = await cluster.atCoordinator(groupId, sync, "join");
    if (this.#memberId !== memberId) return undefined;
    this.#renew(asked);
    return assignment;
  }

  async #usesNewProtocol(): Promise<boolean> {
    try {
      return await this.#cluster.atCoordinator(this.#groupId, usesNewProtocol(this.#groupId), "join");
    } catch (error) {
      if (error instanceof UnsupportedVersionError) return false;
      throw error;
    }
  }

  async #beat(): Promise<void> {
    const signal = this.#cluster.closed;
    const interval = Math.min(this.#lease / 6, 1000);
    // No back-off: the session would run out in a long pause, though the broker is back.
    for (let failing = false; !this.#left;) {
      try {
        await this.#beatOnce();
        if (failing) this.#owner.trouble("connection");
        failing = false;
      } catch (error) {
        if (signal.aborted || isFinal(error)) throw error;
        this.#owner.trouble("connection", error);
        failing = true;
      }
      await sleep(failing ? interval / 4 : interval, undefined, { signal });
    }
  }

  async #beatOnce(): Promise<void> {
    if (this.#generation === undefined || this.#left) return;
    const member = this.#identity();
    const asked = performance.now();
    try {
      await this.#cluster.atCoordinator(this.#groupId, heartbeat(member));
    } catch (error) {
      if (!this.#noticeRebalance(error, member)) throw error;
      if (errorType(error) !== "REBALANCE_IN_PROGRESS") return;
    }
    if (member.memberId === this.#memberId) this.#renew(asked);
  }

  /** Acts on an error that is about the membership, unless it is about an earlier one. False for any other. */
  #noticeRebalance(error: unknown, asked: Identity): boolean {
    const type = errorType(error);
    if (type === "UNKNOWN_MEMBER_ID") {
      if (asked.memberId !== this.#memberId) return true;
      this.#forgetMembership();
      return true;
    }
    if (type !== "REBALANCE_IN_PROGRESS" && type !== "ILLEGAL_GENERATION") return false;
    if (!this.#joining && asked.generation === this.#generation) this.rejoin();
    return true;
  }

  #renew(asked: number): void {
    if (this.#cluster.closed.aborted) return;
    this.validUntil = Math.max(this.validUntil, asked + this.#lease);
    clearTimeout(this.#expiry);
    this.#expiry = setTimeout(() => this.#evict(), Math.max(1, this.validUntil - performance.now()));
  }

  #forgetMembership(): void {
    this.#memberId = "";
    this.#generation = undefined;
    this.#evict();
  }

  #evict(): void {
    clearTimeout(this.#expiry);
    this.validUntil = 0;
    if (this.#left) return;
    this.#owner.evicted();
    this.rejoin();
  }

  #identity(): Identity {
    return { groupId: this.#groupId, memberId: this.#memberId, generation: this.#generation ?? -1 };
  }
}
