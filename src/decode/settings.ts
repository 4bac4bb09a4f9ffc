/** Bounds on what one message may cost. */
export interface Limits {
  /** The largest body, in bytes. Default: 8 MiB. */
  readonly bodyBytes: number;
  /** The deepest nesting of JSON. Default: 256. */
  readonly depth: number;
  /** The maximum length of a chain in which each message's step sends the next message. Default: 100. */
  readonly hops: number;
}

export const DEFAULT_LIMITS: Limits = { bodyBytes: 8 * 1024 * 1024, depth: 256, hops: 100 };

/** Finds the type and the payload in a parsed body, or returns undefined to fall back to the built-in envelopes. */
export type EnvelopeReader = (
  // eslint-disable-next-line @typescript-eslint/no-explicit-any -- as from JSON.parse, so users need no cast
  value: any,
  headers: Readonly<Record<string, string>>,
) => { readonly type: string; readonly payload: unknown } | undefined;

export interface DecodeSettings {
  readonly limits: Limits;
  readonly envelope?: EnvelopeReader | undefined;
}
