import type { HonoRequest } from "hono";
import { ConfigError, throwIfInvalid } from "../base/config-error.js";
import { errorMessage } from "../base/describe-error.js";
import {
  aFlag,
  anything,
  type Check,
  fields,
  oneOf,
  optional,
  required,
  wholeNumber,
} from "../base/option-checks.js";
import type { Selection } from "../dead-letters/selection.js";
import { parseSource } from "../decode/json-source.js";
import type { PeekOptions } from "../operations/peek.js";
import type { Edit, JobRequest } from "./protocol.js";

export const MAX_ROWS = 200;

const someText = optional("text", (value) => typeof value === "string");
const EDIT = { patch: someText, body: someText, restart: aFlag };
const JOB = {
  ...EDIT,
  kind: required(oneOf("dry-run", "replay", "discard")),
  search: required(someText),
  rate: anything,
};

/** The query has the names of the command line's flags. The library refuses any that it does not know. */
export function selectionIn(request: HonoRequest): Selection {
  const given = Object.entries(request.queries()).filter(([name]) => name !== "queue");
  const values = given.map(([name, texts]): [string, unknown] => {
    const [text] = texts;
    if (text === undefined || texts.length > 1) return [name, texts];
    if (name === "where") return [name, parse(text, "The payload filter")];
    return [name, name === "limit" && /^\d+$/.test(text) ? Number(text) : text];
  });
  return Object.fromEntries(values);
}

const checkPeek = fields({
  state: oneOf("waiting", "delayed", "retrying", "active"),
  type: anything,
  grep: anything,
  where: anything,
  limit: wholeNumber(1, MAX_ROWS),
});

/** Only filters: `reveal` is the console's to set, never a request's. */
export function peekIn(request: HonoRequest): PeekOptions & { readonly limit: number } {
  const given = selectionIn(request);
  throwIfInvalid("the request", checkPeek(given, ""));
  return { ...given, limit: given.limit ?? MAX_ROWS };
}

export async function editIn(request: HonoRequest): Promise<Edit> {
  return (await checked(request, fields(EDIT))) as Edit;
}

export async function jobIn(request: HonoRequest): Promise<JobRequest> {
  return (await checked(request, fields(JOB))) as JobRequest;
}

export function wholeNumberIn(request: HonoRequest, name: string, max = Number.MAX_SAFE_INTEGER): number {
  const text = request.query(name) ?? "";
  if (/^\d+$/.test(text) && Number(text) <= max) return Number(text);
  throw new ConfigError(`${name} must be a whole number from 0 to ${max}.`);
}

async function checked(request: HonoRequest, check: Check): Promise<unknown> {
  const value = parse(await request.text(), "The request");
  throwIfInvalid("the request", check(value, ""));
  return value;
}

function parse(text: string, subject: string): unknown {
  try {
    return parseSource(text, subject);
  } catch (error) {
    throw new ConfigError(errorMessage(error));
  }
}
