export const LF = 0x0a;
export const CR = 0x0d;

/** Collects the bytes of one item across chunks. Bytes past `limit` are counted but not kept. */
export class ByteCollector {
  readonly #limit: number;
  #parts: Buffer[] = [];
  #size = 0;

  constructor(limit: number) {
    this.#limit = limit;
  }

  add(part: Buffer): void {
    this.#size += part.length;
    if (this.#size <= this.#limit) this.#parts.push(part);
  }

  /** Returns the collected bytes and resets. Returns undefined if they exceeded the limit. */
  take(): Buffer | undefined {
    const [parts, size] = [this.#parts, this.#size];
    this.#parts = [];
    this.#size = 0;
    if (size > this.#limit) return undefined;
    return parts.length === 1 ? parts[0] : Buffer.concat(parts);
  }
}
