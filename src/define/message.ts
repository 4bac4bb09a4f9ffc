import type { StandardSchemaV1 } from "@standard-schema/spec";
import { define, type Definition, isDefinition } from "./definition.js";

// eslint-disable-next-line @typescript-eslint/no-unsafe-function-type
type Atomic = string | number | bigint | boolean | symbol | Function | Date | RegExp | URL | Uint8Array;

/** Read-only at every depth. */
export type Immutable<T> = T extends Atomic
  ? T
  : T extends ReadonlyMap<infer Key, infer Value>
    ? ReadonlyMap<Key, Immutable<Value>>
    : T extends ReadonlySet<infer Value>
      ? ReadonlySet<Immutable<Value>>
      : T extends object
        ? { readonly [Key in keyof T]: Immutable<T[Key]> }
        : T;

/** Reads and writes bodies that are not JSON, such as Avro or Protobuf. Either may be async. */
export interface Codec<I = unknown> {
  /** Gets the whole body, with any Schema Registry prefix. Its result goes to `repair` and the schema. */
  decode(body: Buffer): unknown;
  encode(input: I): Uint8Array | PromiseLike<Uint8Array>;
}

interface WireOptions<P, I> {
  /** The ordering key that `send` puts on the record. Default: none, and so no order. */
  key?(payload: P): string | number | bigint | null | undefined;
  /** Where `send` and `ctx.send` put it. Default: the room's queue, or for `ctx.send` the one being read. */
  readonly queue?: string;
  /** Other wire names, such as a Java class name. Default: none. */
  readonly aliases?: readonly string[];
  /**
   * Returns a corrected version of the parsed value, before the schema sees it. The value is unchecked,
   * whatever its declared type says; a throw makes the message invalid. Default: none.
   */
  // eslint-disable-next-line @typescript-eslint/no-explicit-any -- as from JSON.parse, so users need no cast
  repair?(raw: any): unknown;
  /** Dotted paths whose numbers reach the schema as their source text, such as "19.90". Default: none. */
  readonly exact?: readonly string[];
  /** Dotted paths whose values are masked in logs and dead letters. Children inherit them. Default: none. */
  readonly redact?: readonly string[];
  /** For bodies that are not JSON. Default: JSON. */
  readonly codec?: Codec<I>;
}

/** A token: a wire name and a schema. It carries the payload's TypeScript type. */
export interface MessageType<P = unknown, I = unknown> extends Definition<"message"> {
  readonly name: string;
  readonly schema: StandardSchemaV1;
  readonly options: WireOptions<unknown, unknown> & { readonly extends?: readonly MessageType[] };
  /** Exists only for the compiler. */
  readonly "~types"?: { readonly payload: P; readonly input: I };
}

/** Wherever a call takes a type, an array of types works too. */
export type OneOrMoreTypes = MessageType | readonly MessageType[];

type TypesOf<T> = T extends readonly (infer Each)[]
  ? TypesOf<Each>
  : T extends MessageType
    ? NonNullable<T["~types"]>
    : never;

/** The schema's output, read-only: what steps and `key` get. */
export type Payload<T extends OneOrMoreTypes> = TypesOf<T>["payload"];

/** The schema's input: what `send` takes and a conversion returns. */
export type Input<T extends OneOrMoreTypes> = TypesOf<T>["input"];

type ParentsThatFit<P, Parents extends readonly MessageType[]> = {
  [At in keyof Parents]: [P] extends [Payload<Parents[At]>]
    ? Parents[At]
    : "The payload does not fit this parent's payload";
};

type Output<Schema extends StandardSchemaV1> = Immutable<StandardSchemaV1.InferOutput<Schema>>;

/** The options of `message`. */
export interface MessageOptions<P, I, Parents extends readonly MessageType[]> extends WireOptions<P, I> {
  /** The ordering key that `send` puts on the record. Default: none, and so no order. */
  // Declared again as a property, because a method would let an annotation claim more than the schema gives.
  readonly key?: (payload: P) => string | number | bigint | null | undefined;
  /** Types whose steps and validators apply to this one too. Default: only `anyMessage`. */
  readonly extends?: Parents & ParentsThatFit<P, Parents>;
}

/** Defines a message type. `schema` is any Standard Schema (Zod, Valibot, ArkType), sync or async. */
export function message<Schema extends StandardSchemaV1, const Parents extends readonly MessageType[] = []>(
  name: string,
  schema: Schema,
  options: MessageOptions<Output<Schema>, StandardSchemaV1.InferInput<Schema>, Parents> = {},
): MessageType<Output<Schema>, StandardSchemaV1.InferInput<Schema>> {
  return define("message", { name, schema, options });
}

const ANY_NAME = "*";

/** The parent of every type. Its payload is `unknown`, and it cannot be sent. */
export const anyMessage: MessageType<unknown, never> = define("message", {
  name: ANY_NAME,
  schema: {
    "~standard": { version: 1 as const, vendor: "postroom", validate: (value: unknown) => ({ value }) },
  },
  options: {},
});

/** By name, so that it holds across two copies of this package. */
export function isAnyMessage(type: MessageType): boolean {
  return type.name === ANY_NAME;
}

/** The type and its parents, nearest first, without `anyMessage`. */
export function lineage(type: MessageType): MessageType[] {
  const found = new Set([type]);
  for (const each of found) {
    // `extends` may be invalid here, because start-up calls this before it reports that error.
    for (const parent of [each.options.extends].flat())
      if (isDefinition(parent) && !isAnyMessage(parent)) found.add(parent);
  }
  return [...found];
}

/** A type's `redact` paths and those that it inherits. */
export function redactPathsOf(type: MessageType): string[] {
  return lineage(type).flatMap(({ options }) => options.redact ?? []);
}

export function typeList(types: OneOrMoreTypes): readonly MessageType[] {
  return [types].flat();
}
