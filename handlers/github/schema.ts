// GitHub publishes JSON Schemas, and postroom takes any Standard Schema. This file joins the two with Ajv.
import { createRequire } from "node:module";
import type { StandardSchemaV1 } from "@standard-schema/spec";
import { Ajv, type ErrorObject } from "ajv";
import formats from "ajv-formats";

const require = createRequire(import.meta.url);
const schemas = require("@octokit/webhooks-schemas") as { definitions: Record<string, unknown> };

const ajv = new Ajv({
  allErrors: true,
  strict: false,
  validateSchema: false,
  inlineRefs: false,
  code: { optimize: false },
});
formats.default(ajv).addSchema(schemas, "github");

export const EVENT_NAMES = Object.keys(schemas.definitions).flatMap(
  (name) => /^(\w+)[_$]event$/.exec(name)?.[1] ?? [],
);

export function webhookSchema<Event>(event: string): StandardSchemaV1<Event> {
  return {
    "~standard": {
      version: 1,
      vendor: "ajv",
      validate(value) {
        const check = ajv.getSchema(`github#/definitions/${definitionFor(event, value)}`);
        if (check?.(value) === true) return { value: value as Event };
        return { issues: (check?.errors ?? []).map(issueOf) };
      },
    },
  };
}

/**
 * The schema of the payload's own action, where it has one. Its errors are then about that action alone, and
 * Ajv compiles one small schema at a time: all of them at once would block the event loop for seconds.
 */
function definitionFor(event: string, value: unknown): string {
  const { action } = Object(value) as { action?: unknown };
  const candidates = [`${event}$${typeof action === "string" ? action : "event"}`, `${event}$event`];
  return candidates.find((name) => name in schemas.definitions) ?? `${event}_event`;
}

function issueOf({ instancePath, keyword, params, message = keyword }: ErrorObject): StandardSchemaV1.Issue {
  const path = instancePath.split("/").slice(1);
  if (keyword === "required")
    return { path: [...path, String(params.missingProperty)], message: "is missing" };
  if (keyword !== "additionalProperties") return { path, message };
  return { path: [...path, String(params.additionalProperty)], message: "is not in the schema" };
}
