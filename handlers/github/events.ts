import type { IssuesEvent, PullRequestEvent, PushEvent } from "@octokit/webhooks-types";
import { message, type MessageType, type Payload } from "postroom";
import { z } from "zod";
import { EVENT_NAMES, webhookSchema } from "./schema.js";

/** What all webhooks share. A step for this type runs for every one of them. */
export const Webhook = message(
  "github",
  z.object({
    action: z.string().optional(),
    repository: z.object({ full_name: z.string() }).nullish(),
  }),
);

/** `Event` is the type that GitHub publishes for the same schema. */
function webhook<Event>(event: string): MessageType<Event> {
  return message(`github.${event}`, webhookSchema<Payload<typeof Webhook>>(event), {
    extends: [Webhook],
    key: (m) => m.repository?.full_name,
  }) as MessageType<Event>;
}

export const Issues = webhook<IssuesEvent>("issues");
export const PullRequest = webhook<PullRequestEvent>("pull_request");
export const Push = webhook<PushEvent>("push");

const named = [Issues, PullRequest, Push].map(({ name }) => name);

export const others = EVENT_NAMES.filter((event) => !named.includes(`github.${event}`)).map(webhook);
