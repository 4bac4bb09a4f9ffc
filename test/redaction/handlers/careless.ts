// User code that quotes the payload wherever it can.
import { inspect } from "node:util";
import { deserialize, serialize } from "node:v8";
import { convert, handler, inbound, listener, message, PermanentError, spec, validator } from "postroom";
import { z } from "zod";
import { CASES } from "../cases.js";

/** Logs `value` in every way, and returns an error that quotes it. */
function spill(where: string, value, { log, id }) {
  const error = new PermanentError(`${where} refused ${JSON.stringify(value)}`, {
    cause: new Error(inspect(value, { depth: null })),
  });
  error.name = `Refusal of ${id}`;
  log.warn({ value, err: error }, `${where} logs %j`, value);
  log.child({ bound: value }).warn(inspect(value, { depth: null }));
  return error;
}

const schema = z.looseObject({}).superRefine((payload, ctx) => {
  if (payload.fate === "schema") ctx.addIssue({ code: "custom", message: `Not ${JSON.stringify(payload)}` });
});

const codec = {
  decode: deserialize,
  encode(payload) {
    if (payload.fate === "encode") throw new Error(`Cannot encode ${JSON.stringify(payload)}`);
    return serialize(payload);
  },
};

export const types = CASES.map(({ type, paths, envelope }) =>
  message(type, schema, { redact: paths, ...(envelope === "codec" && { codec }) }),
);

export const conversions = CASES.flatMap(({ type, envelope }, at) =>
  envelope === "converted"
    ? convert(message(`${type}-v1`, z.any()), types[at], ({ pairs }) => Object.fromEntries(pairs))
    : [],
);

export const foreign = inbound("foreign", {
  type: (record) => record.headers.kind,
  payload: ({ after, pairs }) => after ?? Object.fromEntries(pairs),
});

const failsAt = (where: string) => (payload, ctx) => {
  if (payload.fate === where) throw spill(where, payload, ctx);
  return true;
};

export const check = validator(types, spec("passes", failsAt("validator")));

export const single = handler(types, {
  name: "single",
  canHandle: failsAt("canHandle"),
  handle: failsAt("handle"),
});

/** Each item logs, and fails with, the payload of the next one. */
function spillNeighbours(items) {
  for (const [at, { ctx, fail }] of items.entries())
    fail(spill("batch", items[(at + 1) % items.length].payload, ctx));
}

export const many = listener(types, {
  name: "many",
  canHandle: ({ fate }, { queue }) => fate === "batch" && queue !== "batched",
  batch: { size: 3, wait: 20, handle: spillNeighbours },
});

/** It runs only when it is full, so its items always have neighbours. */
export const full = listener(types, {
  name: "full",
  canHandle: (_, { queue }) => queue === "batched",
  batch: { size: 3, wait: 600_000, handle: spillNeighbours },
});
