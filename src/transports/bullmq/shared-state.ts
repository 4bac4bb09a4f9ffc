import { createHash } from "node:crypto";
import type { SharedState, StateChange, StateReply } from "../capabilities.js";
import { type Address, defaultPrefix } from "./address.js";
import type { Connection } from "./connection.js";
import type { Argument } from "./lua/script.js";
import { LIST_STATE, SWAP_STATE } from "./lua/state.js";

/** Redis refuses an expiry time that overflows, and a century is as good as for ever. */
const MAX_TTL_MS = 100 * 365 * 24 * 3600 * 1000;

/** One space of shared state. Its two keys have one hash tag, so on a Cluster one script can change both. */
export class BullmqState implements SharedState {
  readonly #connection: Connection;
  readonly #keys: readonly [values: string, expiries: string];

  constructor(connection: Connection, address: Address, space: string) {
    const isPlain = /^[\w.:-]{1,100}$/.test(space);
    const tag = isPlain ? space : `#${createHash("sha256").update(space, "utf16le").digest("hex")}`;
    // No queue has an empty name, so these keys belong to none. An ACL for the prefix covers them.
    const base = `${address.prefix ?? defaultPrefix(address)}::postroom:{${tag}}:`;
    this.#connection = connection;
    this.#keys = [`${base}values`, `${base}expiries`];
  }

  async swap(changes: readonly StateChange[]): Promise<StateReply> {
    const reply = await this.#connection.evaluate(SWAP_STATE, this.#keys, changes.flatMap(encodeChange));
    const [now, ...fields] = reply as [number, ...(number | Buffer)[]];
    const entries = changes.map((_, at) => {
      const value = fields[2 * at + 1] as Buffer;
      return { written: fields[2 * at] === 1, value: value.length === 0 ? null : decode(value) };
    });
    return { now, entries };
  }

  async list(): Promise<{ name: string; value: string }[]> {
    const entries = (await this.#connection.evaluate(LIST_STATE, this.#keys)) as [Buffer, Buffer][];
    return entries.map(([name, value]) => ({ name: decode(name), value: decode(value) }));
  }
}

function encodeChange({ name, write }: StateChange): Argument[] {
  if (!write) return [encode(name), "", "", ""];
  return [
    encode(name),
    encode(write.expected),
    encode(write.value),
    Math.min(Math.ceil(write.ttl), MAX_TTL_MS),
  ];
}

/** JSON keeps half a surrogate pair, which UTF-8 would replace. */
function encode(text: string | null): string {
  return text === null ? "" : JSON.stringify(text);
}

function decode(json: Buffer): string {
  return JSON.parse(json.toString()) as string;
}
