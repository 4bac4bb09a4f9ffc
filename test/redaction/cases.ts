// Seeded messages with unique secrets at random paths. Set REDACTION_SEED to try others.
import { serialize } from "node:v8";

export const SEED = Number(process.env.REDACTION_SEED ?? 1);

/** A value outside every path. Output without it would be free of secrets for the wrong reason. */
export const OPEN_VALUE = "nothing-to-hide";

let state = SEED;
function below(limit: number) {
  state = (Math.imul(state, 1103515245) + 12345) >>> 0;
  return Math.floor((state / 2 ** 32) * limit);
}
const pick = (choices) => choices[below(choices.length)];
const some = (alphabet: string, length: number) => Array.from({ length }, () => pick(alphabet)).join("");

/** Text that must be in no output, in any letter case. */
const needles: string[] = [];
const planted = (text: string) => (needles.push(text), text);
const word = () => planted(`zq${some("ghjkmnprstvwxy", 10)}`);
const digits = (length: number) => planted(`9${some("123456789", length - 1)}`);
const fieldName = () => `f${some("abcdefghijklmnop", 6)}`;

const SECRETS = {
  text: word,
  escaped: () => `${word()} "é\\ 😀\n${word()}`,
  long: () => Array.from({ length: 200 }, word).join(" "),
  integer: () => Number(digits(14)),
  fraction: () => Number(`${digits(11)}.25`),
  date: () => `${planted(`19${10 + below(80)}-0${1 + below(9)}-1${below(10)}`)}T04:05:06.000Z`,
  boolean: () => below(2) === 0,
  array: () => [word(), Number(digits(12)), null],
  keys: () => ({ [`${word()}@example.com`]: 1e3 / 7, [digits(16)]: { [word()]: word() } }),
};

/** Puts `secret()` at a random depth of `payload`, and returns the path. */
function plant(payload, secret, leaf = fieldName()) {
  let path = leaf;
  let make = () => ({ [leaf]: secret() });
  for (let depth = below(3); depth > 0; depth--) {
    const [inner, name] = [make, fieldName()];
    const [step, wrap] = pick([
      ["", inner],
      ["", () => [inner(), inner()]],
      ["*.", () => [inner(), inner()]],
      ["*.", () => ({ left: inner(), right: inner() })],
    ]);
    path = `${name}.${step}${path}`;
    make = () => ({ [name]: wrap() });
  }
  Object.assign(payload, make());
  return path;
}

const json = JSON.stringify;
const base64 = (value) => Buffer.from(json(value)).toString("base64");
const event = (type, copy) => ({ specversion: "1.0", type, source: "test", id: `e-${copy}`, subject: copy });

/** The record for a payload. `copy` is one of its secrets. */
const ENVELOPES = {
  bare: (type, payload) => ({ type, body: json(payload) }),
  header: (type, payload) => ({ body: json(payload), headers: { ce_type: type } }),
  wrapped: (type, payload, copy) => ({ body: json({ type, payload, sender: copy }) }),
  twice: (type, payload) => ({ body: json({ MessageType: type, Payload: json(payload) }) }),
  flat: (type, payload) => ({ body: json({ type, ...payload }) }),
  event: (type, data, copy) => ({ body: json({ ...event(type, copy), data }) }),
  base64: (type, data, copy) => ({ body: json({ ...event(type, copy), data_base64: base64(data) }) }),
  codec: (type, payload) => ({ type, body: serialize(payload) }),
  // These go to the queue "foreign", whose `inbound` reads them.
  picked: (type, after) => ({ body: json({ after }), headers: { kind: type } }),
  renamed: (type, payload) => ({ body: json({ pairs: Object.entries(payload) }), headers: { kind: type } }),
  // A conversion gives the payload its paths.
  converted: (type, payload) => ({ type: `${type}-v1`, body: json({ pairs: Object.entries(payload) }) }),
};

/** Where a message fails. */
const FATES = ["schema", "validator", "canHandle", "handle", "batch"];

function makeCase(envelope: string, fate: string, at: number) {
  const type = `type${at}`;
  const copy = word();
  const payload = { fate, note: OPEN_VALUE };
  const paths = [plant(payload, () => copy)];
  const kinds = Object.keys(SECRETS);
  for (const kind of [kinds[at % kinds.length], pick(kinds), pick(kinds)])
    paths.push(plant(payload, SECRETS[kind], kind === "boolean" ? `flag${fieldName()}` : undefined));
  const record = ENVELOPES[envelope](fate === "unknown" ? "no-such-type" : type, payload, copy);
  if (fate === "malformed") record.body = record.body.slice(0, -1);
  return {
    type,
    paths,
    payload,
    envelope,
    copy,
    queue: envelope === "picked" || envelope === "renamed" ? "foreign" : "default",
    record: { ...record, id: `id-${copy}`, key: `key:${copy}`, headers: { ...record.headers, user: copy } },
  };
}

export const CASES = [
  ...Object.keys(ENVELOPES).flatMap((envelope) => FATES.map((fate) => [envelope, fate])),
  ...["bare", "wrapped", "twice", "base64", "picked", "renamed"].map((envelope) => [envelope, "unknown"]),
  ...["bare", "wrapped", "codec", "renamed"].map((envelope) => [envelope, "malformed"]),
].map(([envelope, fate], at) => makeCase(envelope, fate, at));

/** Each secret that `output` shows, also in base64, with the text around it. */
export function leaksIn(output: string) {
  const encoded = output.match(/[\w+/]{24,}/g) ?? [];
  const text = [output, ...encoded.map((run) => Buffer.from(run, "base64").toString("latin1"))].join("\n");
  const known = new Set(needles);
  const found = text.matchAll(/zq[a-z]{10}|9\d{10,15}|19\d\d-\d\d-\d\d|(flagf[a-p]{6}\W+(?:true|false))/gi);
  return [...found]
    .filter((match) => match[1] || known.has(match[0].toLowerCase()))
    .slice(0, 5)
    .map((match) => text.slice(Math.max(match.index - 200, 0), match.index + 60));
}
