import { createRequire } from "node:module";

/** GitHub's published example payloads, each in the envelope that a C# producer would put around it. */
export function webhookExamples(): { body: string }[] {
  const events = createRequire(import.meta.url)("@octokit/webhooks-examples") as {
    name: string;
    examples: unknown[];
  }[];
  return events.flatMap(({ name, examples }) =>
    examples.map((payload) => ({
      body: JSON.stringify({ MessageType: `github.${name}`, Payload: JSON.stringify(payload) }),
    })),
  );
}
