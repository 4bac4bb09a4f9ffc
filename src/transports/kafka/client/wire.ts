// The primitive types of Kafka's protocol: https://kafka.apache.org/protocol#protocol_types

export interface Api {
  readonly name: string;
  readonly key: number;
  /** The lowest and the highest version that this client can use. */
  readonly versions: readonly [number, number];
  /** From this version on, the broker answers at once and the client must wait out a quota (KIP-219). */
  readonly clientThrottlesFrom: number;
  /** From this version on, lengths are varints and each structure ends with tagged fields (KIP-482). */
  readonly flexibleFrom?: number;
}

/** A request and how to read its response, in whichever version the broker and this client share. */
export interface Request<T> {
  readonly api: Api;
  /** Milliseconds for which the broker may hold it on purpose. They are added to the time-out. */
  readonly held?: number;
  write(body: Writer, version: number): void;
  read(body: Reader, version: number): T;
}

export class Writer {
  readonly #flexible: boolean;
  #bytes = Buffer.allocUnsafe(512);
  #at = 0;

  constructor(flexible = false) {
    this.#flexible = flexible;
  }

  get buffer(): Buffer {
    return this.#bytes.subarray(0, this.#at);
  }

  int8(value: number): this {
    this.#at = this.#room(1).writeInt8(value, this.#at);
    return this;
  }

  int16(value: number): this {
    this.#at = this.#room(2).writeInt16BE(value, this.#at);
    return this;
  }

  int32(value: number): this {
    this.#at = this.#room(4).writeInt32BE(value, this.#at);
    return this;
  }

  int64(value: number): this {
    this.#at = this.#room(8).writeBigInt64BE(BigInt(value), this.#at);
    return this;
  }

  string(value: string | null): this {
    const length = value === null ? -1 : Buffer.byteLength(value);
    if (this.#flexible) this.#length(length);
    else this.int16(length);
    if (value) this.#at += this.#room(length).write(value, this.#at);
    return this;
  }

  bytes(value: Buffer): this {
    this.#length(value.length);
    this.#at += value.copy(this.#room(value.length), this.#at);
    return this;
  }

  array<T>(items: readonly T[] | null, write: (item: T) => unknown): this {
    this.#length(items?.length ?? -1);
    for (const item of items ?? []) write(item);
    return this;
  }

  /** Ends a structure. */
  tags(): this {
    return this.#flexible ? this.int8(0) : this;
  }

  #length(length: number): void {
    if (!this.#flexible) return void this.int32(length);
    let rest = length + 1;
    for (; rest > 0x7f; rest >>>= 7) this.int8((rest & 0x7f) - 0x80);
    this.int8(rest);
  }

  #room(size: number): Buffer {
    if (this.#at + size > this.#bytes.length) {
      const larger = Buffer.allocUnsafe(Math.max(2 * this.#bytes.length, this.#at + size + 64));
      this.#bytes.copy(larger, 0, 0, this.#at);
      this.#bytes = larger;
    }
    return this.#bytes;
  }
}

/** Every method throws a RangeError rather than read past the end. */
export class Reader {
  /** What `throttle` has read, in milliseconds. */
  throttleTime = 0;
  readonly #bytes: Buffer;
  readonly #flexible: boolean;
  #at = 0;

  constructor(bytes: Buffer, flexible = false) {
    this.#bytes = bytes;
    this.#flexible = flexible;
  }

  /** Reads `throttle_time_ms`, which the connection then honours. */
  throttle(): this {
    this.throttleTime = this.int32();
    return this;
  }

  int8(): number {
    return this.#bytes.readInt8(this.#take(1));
  }

  int16(): number {
    return this.#bytes.readInt16BE(this.#take(2));
  }

  int32(): number {
    return this.#bytes.readInt32BE(this.#take(4));
  }

  int64(): number {
    return Number(this.bigInt64());
  }

  bigInt64(): bigint {
    return this.#bytes.readBigInt64BE(this.#take(8));
  }

  uuid(): string {
    return this.#bytes.toString("hex", this.#take(16), this.#at);
  }

  /** Null is read as empty, here and in `bytes` and `array`. */
  string(): string {
    const length = Math.max(0, this.#flexible ? this.#varint() - 1 : this.int16());
    return this.#bytes.toString("utf8", this.#take(length), this.#at);
  }

  bytes(): Buffer {
    return this.#bytes.subarray(this.#take(this.#length()), this.#at);
  }

  array<T>(read: () => T): T[] {
    const items: T[] = [];
    for (let left = this.#length(); left > 0; left--) items.push(read());
    return items;
  }

  /** Ends a structure, and skips its tagged fields. */
  tags(): void {
    for (let left = this.#flexible ? this.#varint() : 0; left > 0; left--) {
      this.#varint();
      this.#take(this.#varint());
    }
  }

  #length(): number {
    return Math.max(0, this.#flexible ? this.#varint() - 1 : this.int32());
  }

  #varint(): number {
    for (let value = 0, scale = 1; scale < 2 ** 35; scale *= 128) {
      const byte = this.int8();
      value += (byte & 0x7f) * scale;
      if (byte >= 0) return value;
    }
    throw new RangeError("A varint is too long.");
  }

  #take(size: number): number {
    if (this.#at + size > this.#bytes.length) throw new RangeError("It ends too early.");
    return (this.#at += size) - size;
  }
}

export interface TopicPartition {
  readonly topic: string;
  readonly index: number;
}

export function partitionId({ topic, index }: TopicPartition): string {
  return `${topic}/${index}`;
}

export function describePartition({ topic, index }: TopicPartition): string {
  return `partition ${index} of the topic "${topic}"`;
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

/** Writes partitions as requests list them: by topic, each with its index and then whatever `write` adds. */
export function writePartitions<T extends TopicPartition>(
  body: Writer,
  partitions: readonly T[],
  write: (partition: T) => unknown,
): void {
  body.array([...groupBy(partitions, ({ topic }) => topic)], ([topic, group]) => {
    body.string(topic).array(group, (partition) => {
      body.int32(partition.index);
      write(partition);
    });
    body.tags();
  });
}

/** Reads partitions as responses list them. `read` gets what follows the index. */
export function readPartitions<T>(body: Reader, read: (partition: TopicPartition) => T): T[] {
  const topics = body.array(() => {
    const topic = body.string();
    const partitions = body.array(() => {
      const result = read({ topic, index: body.int32() });
      body.tags();
      return result;
    });
    body.tags();
    return partitions;
  });
  return topics.flat(1);
}
