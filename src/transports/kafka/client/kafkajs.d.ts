// The layer of kafkajs below its producer and consumer, for which it ships no types. These paths are
// not its public API, which is why package.json pins its version.

declare module "kafkajs/src/network/connectionPool.js" {
  export interface Connection {
    readonly requestQueue: {
      readonly pending: unknown[];
      scheduleCheckPendingRequests: () => void;
      maybeThrottle(ms: number): void;
      destroy(): void;
    };
    /** How long the login lasts, in milliseconds; 0 is for ever. */
    readonly sessionLifetime: { toString(): string };
    send<T>(exchange: {
      request: object;
      response: { decode(bytes: Buffer): T; parse(decoded: T): T };
    }): Promise<T>;
  }
  export default class ConnectionPool {
    constructor(options: object);
    readonly pool: readonly [Connection, Connection];
  }
}

declare module "kafkajs/src/broker/index.js" {
  export default class Broker {
    constructor(options: object);
    /** What the broker offers, by API key. Set by `connect`. */
    readonly versions: Partial<Record<number, { minVersion: number; maxVersion: number }>>;
    /** Connects, asks for the versions and logs in. */
    connect(): Promise<void>;
  }
}

declare module "kafkajs/src/protocol/encoder.js" {
  export default class Encoder {
    constructor(initialSize: number);
    writeBuffer(value: Buffer): this;
  }
}

declare module "kafkajs/src/protocol/sasl/oauthBearer/index.js" {
  const oauthBearer: {
    request(sasl: object, token: object): Promise<import("kafkajs").SaslAuthenticationRequest>;
  };
  export default oauthBearer;
}

declare module "kafkajs/src/protocol/recordBatch/crc32C/index.js" {
  export default function crc32C(bytes: Buffer): number;
}

declare module "kafkajs/src/network/socketFactory.js" {
  export default function createSocketFactory(): import("kafkajs").ISocketFactory;
}

declare module "snappyjs" {
  const snappy: {
    compress: (bytes: Buffer) => Buffer;
    /** Throws if the result would be longer than `maxLength`. */
    uncompress: (bytes: Buffer, maxLength: number) => Buffer;
  };
  export default snappy;
}
