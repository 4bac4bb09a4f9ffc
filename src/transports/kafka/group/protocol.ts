import kafkajs from "kafkajs";
import Encoder from "kafkajs/src/protocol/encoder.js";
import { errorFromCode, UnavailableError } from "../client/errors.js";
import type { Exchange } from "../client/link.js";
import type { Assignment, Member, Subscription } from "./assignor.js";

// Kafka's consumer protocol, so that the broker and its tools know who reads what.
const { MemberAssignment, MemberMetadata } = kafkajs.AssignerProtocol;

/** Members must agree on this name, which is how one version of the user data keeps out another. */
const STRATEGY = "postroom-1";
const INCONSISTENT_GROUP_PROTOCOL = 23;
const MEMBER_ID_REQUIRED = 79;

interface JoinRequest {
  readonly groupId: string;
  readonly memberId: string;
  readonly sessionTimeout: number;
  readonly rebalanceTimeout: number;
  readonly subscriptions: readonly Subscription[];
}

export interface Joined {
  readonly memberId: string;
  /** Undefined if the broker has only named the member, which must now ask again. */
  readonly generation: number | undefined;
  /** Empty unless this member is the leader. */
  readonly members: readonly Member[];
}

/** kafkajs's own request hides a new member's id until the join ends, so it could not leave before. */
export function joinGroup(join: JoinRequest): Exchange<Joined> {
  const topics = join.subscriptions.map(({ topic }) => topic);
  const userData = Buffer.from(JSON.stringify(join.subscriptions));
  const request = new Encoder().writeString(join.groupId).writeInt32(join.sessionTimeout);
  request.writeInt32(join.rebalanceTimeout).writeString(join.memberId).writeString("consumer");
  request
    .writeInt32(1)
    .writeString(STRATEGY)
    .writeBytes(MemberMetadata.encode({ version: 0, topics, userData }));
  return {
    api: { apiName: "JoinGroup", apiKey: 11, apiVersion: 4 },
    request,
    read(response) {
      response.readInt32(); // Throttle time.
      const code = response.readInt16();
      if (code === INCONSISTENT_GROUP_PROTOCOL) {
        throw new UnavailableError(
          `The group "${join.groupId}" has members that are not postroom workers, or are of a newer ` +
            "version. This worker joins once they have stopped; or give it a group of its own.",
        );
      }
      if (code !== 0 && code !== MEMBER_ID_REQUIRED) throw errorFromCode(code);
      const generation = response.readInt32();
      response.readString(); // Strategy.
      response.readString(); // Leader.
      const memberId = response.readString() ?? "";
      const members = response.readArray(() => ({
        id: response.readString() ?? "",
        subscriptions: readSubscriptions(response.readBytes()),
      }));
      return { memberId, generation: code === 0 ? generation : undefined, members };
    },
  };
}

function readSubscriptions(metadata: Buffer | null): Subscription[] {
  const userData = metadata && MemberMetadata.decode(metadata)?.userData;
  return userData ? (JSON.parse(userData.toString()) as Subscription[]) : [];
}

export function encodeAssignment(assignment: Assignment): Buffer {
  const byTopic = Object.fromEntries(Array.from(assignment, ([topic, indexes]) => [topic, [...indexes]]));
  return MemberAssignment.encode({ version: 0, assignment: byTopic, userData: Buffer.alloc(0) });
}

export function decodeAssignment(bytes: Buffer): Assignment {
  return new Map(Object.entries(MemberAssignment.decode(bytes)?.assignment ?? {}));
}
