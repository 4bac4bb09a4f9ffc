import { CODES } from "../client/error-codes.js";
import { throwIfError, UnavailableError } from "../client/errors.js";
import { Reader, type Request, Writer } from "../client/wire.js";
import type { Assignment, Member, Subscription } from "./assignor.js";

// The requests of group membership. Subscriptions and assignments are in the form of Kafka's consumer
// protocol, so that the broker and its tools know who reads what.

/** Members must agree on this name, which is how one version of the user data keeps out another. */
export const STRATEGY = "postroom-1";

export interface Identity {
  readonly groupId: string;
  readonly memberId: string;
  readonly generation: number;
}

interface JoinRequest extends Identity {
  readonly sessionTimeout: number;
  readonly rebalanceTimeout: number;
  readonly subscriptions: readonly Subscription[];
}

export interface Joined {
  readonly memberId: string;
  /** Undefined if the broker has only named the member, which must now ask again. */
  readonly generation: number | undefined;
  /** The group has no leader, because the broker assigns its partitions (KIP-848). */
  readonly brokerAssigns: boolean;
  /** Empty unless this member is the leader. */
  readonly members: readonly Member[];
}

export function foreignMembers(groupId: string): UnavailableError {
  return new UnavailableError(
    `The group "${groupId}" has members that are not postroom workers, or are of a newer ` +
      "version. This worker joins once they have stopped; or give it a group of its own.",
  );
}

export function joinGroup(join: JoinRequest): Request<Joined> {
  const subscription = new Writer().int16(0);
  subscription.array(join.subscriptions, ({ topic }) => subscription.string(topic));
  subscription.bytes(Buffer.from(JSON.stringify(join.subscriptions)));
  return {
    api: { name: "JoinGroup", key: 11, versions: [2, 4], clientThrottlesFrom: 3 },
    held: join.rebalanceTimeout,
    write(body) {
      body.string(join.groupId).int32(join.sessionTimeout).int32(join.rebalanceTimeout).string(join.memberId);
      body.string("consumer").int32(1).string(STRATEGY).bytes(subscription.buffer);
    },
    read(body) {
      const code = body.throttle().int16();
      if (code === CODES.inconsistentGroupProtocol) throw foreignMembers(join.groupId);
      if (code !== CODES.memberIdRequired)
        throwIfError(code, `to admit this worker to the group "${join.groupId}"`);
      const [generation, , leader, memberId] = [body.int32(), body.string(), body.string(), body.string()];
      const members = body.array(() => ({
        id: body.string(),
        subscriptions: JSON.parse(readSubscription(body.bytes()).userData.toString()) as Subscription[],
      }));
      const isMember = code === 0;
      return {
        memberId,
        generation: isMember ? generation : undefined,
        brokerAssigns: isMember && leader === "",
        members,
      };
    },
  };
}

function readSubscription(bytes: Buffer): { topics: string[]; userData: Buffer } {
  const body = new Reader(bytes);
  body.int16(); // Version.
  return { topics: body.array(() => body.string()), userData: body.bytes() };
}

/** The leader gives every member's assignment, and the others none. Each gets its own back. */
export function syncGroup(
  { groupId, generation, memberId }: Identity,
  assignments: ReadonlyMap<string, Assignment>,
  rebalanceTimeout: number,
): Request<Assignment> {
  return {
    api: { name: "SyncGroup", key: 14, versions: [1, 2], clientThrottlesFrom: 2 },
    held: rebalanceTimeout,
    write(body) {
      body.string(groupId).int32(generation).string(memberId);
      body.array([...assignments], ([id, assignment]) => body.string(id).bytes(writeAssignment(assignment)));
    },
    read(body) {
      throwIfError(body.throttle().int16(), `to give this worker its assignment in the group "${groupId}"`);
      const bytes = body.bytes();
      if (bytes.length === 0) return new Map();
      const own = new Reader(bytes);
      own.int16(); // Version.
      return new Map(own.array(() => [own.string(), own.array(() => own.int32())] as const));
    },
  };
}

function writeAssignment(assignment: Assignment): Buffer {
  const body = new Writer().int16(0);
  body.array([...assignment], ([topic, indexes]) =>
    body.string(topic).array(indexes, (one) => body.int32(one)),
  );
  // No member reads this user data. While assignments have any, the broker refuses to convert the group to
  // the protocol of KIP-848, which keeps that protocol's consumers out.
  return body.bytes(Buffer.from(STRATEGY)).buffer;
}

export function heartbeat({ groupId, generation, memberId }: Identity): Request<void> {
  return {
    api: { name: "Heartbeat", key: 12, versions: [1, 2], clientThrottlesFrom: 2 },
    write: (body) => void body.string(groupId).int32(generation).string(memberId),
    read: (body) => throwIfError(body.throttle().int16(), `a heartbeat in the group "${groupId}"`),
  };
}

export function leaveGroup({ groupId, memberId }: Identity): Request<void> {
  return {
    api: { name: "LeaveGroup", key: 13, versions: [1, 2], clientThrottlesFrom: 2 },
    write: (body) => void body.string(groupId).string(memberId),
    read: (body) => throwIfError(body.throttle().int16(), `to let this worker leave the group "${groupId}"`),
  };
}

/** True if the group has members and the broker assigns their partitions (KIP-848). */
export function usesNewProtocol(groupId: string): Request<boolean> {
  return {
    api: {
      name: "ConsumerGroupDescribe",
      key: 69,
      versions: [0, 0],
      clientThrottlesFrom: 0,
      flexibleFrom: 0,
    },
    write: (body) => void body.array([groupId], (id) => body.string(id)).int8(0),
    read(body) {
      body.throttle().int8(); // One group.
      const [code, , , state] = [body.int16(), body.string(), body.string(), body.string()];
      // A classic group is "not found". Any real error is left to the join that follows.
      if (code !== 0) return code === CODES.topicAuthorizationFailed;
      return state !== "Empty" && state !== "Dead";
    },
  };
}

export interface GroupDescription {
  /** During a rebalance the broker tells neither the strategy nor the topics. */
  readonly isRebalancing: boolean;
  readonly strategy: string;
  readonly members: readonly { readonly topics: readonly string[] }[];
}

export function describeGroup(groupId: string): Request<GroupDescription> {
  return {
    api: { name: "DescribeGroups", key: 15, versions: [1, 2], clientThrottlesFrom: 2 },
    write: (body) => void body.int32(1).string(groupId),
    read(body) {
      body.throttle().int32(); // One group.
      throwIfError(body.int16(), `to describe the group "${groupId}"`);
      const [, state, , strategy] = [body.string(), body.string(), body.string(), body.string()];
      const members = body.array(() => {
        // Its id, client id and host come first, and its assignment last.
        const [, , , subscription] = [
          body.string(),
          body.string(),
          body.string(),
          body.bytes(),
          body.bytes(),
        ];
        const isKnown = strategy === STRATEGY && subscription.length > 0;
        return { topics: isKnown ? readSubscription(subscription).topics : [] };
      });
      return { isRebalancing: state.endsWith("Rebalance"), strategy, members };
    },
  };
}
