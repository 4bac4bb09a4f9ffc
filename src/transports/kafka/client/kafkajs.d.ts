// The layer of kafkajs below its producer and consumer, for which it ships no types. These paths are
// not its public API, which is why package.json pins its version.

declare module "kafkajs/src/network/connectionPool.js" {
  export interface Connection {
    readonly requestQueue: { readonly pending: unknown[]; scheduleCheckPendingRequests: () => void };
    /** How long the login lasts, in milliseconds; 0 is for ever. */
    readonly sessionLifetime: { toString(): string };
    send(exchange: { request: object; response: object }): Promise<unknown>;
  }
  export default class ConnectionPool {
    constructor(options: object);
    readonly pool: readonly [Connection, Connection];
  }
}

declare module "kafkajs/src/broker/index.js" {
  interface Member {
    groupId: string;
    memberId: string;
  }
  interface ByTopic<T> {
    topic: string;
    partitions: T[];
  }
  export default class Broker {
    constructor(options: object);
    connect(): Promise<void>;
    apiVersions(): Promise<unknown>;
    findGroupCoordinator(request: {
      groupId: string;
      coordinatorType: 0;
    }): Promise<{ coordinator: { host: string; port: number } }>;
    syncGroup(
      request: Member & {
        generationId: number;
        groupAssignment: { memberId: string; memberAssignment: Buffer }[];
      },
    ): Promise<{ memberAssignment: Buffer }>;
    heartbeat(request: Member & { groupGenerationId: number }): Promise<unknown>;
    leaveGroup(request: Member): Promise<unknown>;
    offsetCommit(
      request: Member & {
        groupGenerationId: number;
        topics: ByTopic<{ partition: number; offset: number; metadata: string }>[];
      },
    ): Promise<unknown>;
    offsetFetch(request: { groupId: string; topics: ByTopic<{ partition: number }>[] }): Promise<{
      responses: ByTopic<{ partition: number; offset: string; metadata: string | null }>[];
    }>;
    listOffsets(request: { topics: ByTopic<{ partition: number; timestamp: number }>[] }): Promise<{
      responses: ByTopic<{ partition: number; offset: string }>[];
    }>;
    createTopics(request: { topics: object[] }): Promise<unknown>;
    describeConfigs(request: { resources: { type: 2; name: string; configNames: string[] }[] }): Promise<{
      resources: { configEntries: { configName: string; configValue: string }[] }[];
    }>;
    initProducerId(request: {
      transactionalId: null;
      transactionTimeout: number;
    }): Promise<{ producerId: string; producerEpoch: number }>;
  }
}

declare module "kafkajs/src/protocol/encoder.js" {
  export default class Encoder {
    readonly buffer: Buffer;
    writeInt8(value: number): this;
    writeInt16(value: number): this;
    writeInt32(value: number): this;
    writeInt64(value: number): this;
    writeString(value: string | null): this;
    writeBytes(value: Buffer): this;
  }
}

declare module "kafkajs/src/protocol/decoder.js" {
  export default class Decoder {
    constructor(buffer: Buffer);
    readInt8(): number;
    readInt16(): number;
    readInt32(): number;
    readInt64(): bigint;
    readString(): string | null;
    readBytes(): Buffer | null;
    readArray<T>(read: () => T): T[];
  }
}

declare module "kafkajs/src/protocol/error.js" {
  const errors: { createErrorFromCode(code: number): Error };
  export default errors;
}

declare module "kafkajs/src/protocol/recordBatch/crc32C/index.js" {
  export default function crc32C(bytes: Buffer): number;
}

declare module "kafkajs/src/network/socketFactory.js" {
  export default function createSocketFactory(): import("kafkajs").ISocketFactory;
}

declare module "kafkajs-snappy" {
  export default function createCodec(): { decompress(bytes: Buffer): Promise<Uint8Array> };
}
