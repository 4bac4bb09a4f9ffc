import type { EventPayloadMap } from "@octokit/webhooks-types";
import { message, type MessageType } from "postroom";
import { z } from "zod";
import { EVENT_NAMES, type EventName, webhookSchema } from "./schema.js";

/** What all webhooks share. A step for this type runs for every one of them. */
export const Webhook = message(
  "github",
  z.object({
    action: z.string().optional(),
    repository: z.object({ full_name: z.string() }).nullish(),
  }),
);

function webhook<Name extends EventName>(event: Name): MessageType<EventPayloadMap[Name]> {
  const type = message(`github.${event}`, webhookSchema<EventName>(event), {
    extends: [Webhook],
    key: (m) => ("repository" in m ? m.repository?.full_name : undefined),
  });
  // The compiler can check `extends` only against all events together.
  return type as MessageType<EventPayloadMap[Name]>;
}

export const Issues = webhook("issues");
export const PullRequest = webhook("pull_request");
export const Push = webhook("push");

const named = [Issues, PullRequest, Push].map(({ name }) => name);

export const others = EVENT_NAMES.filter((event) => !named.includes(`github.${event}`)).map(webhook);
