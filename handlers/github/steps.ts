import { handler, listener } from "postroom";
import { Issues, PullRequest, Push, Webhook } from "./events.js";
import { Feed } from "./feed.js";

export const greetIssue = handler(Issues, {
  name: "greet-issue",
  canHandle: (m) => m.action === "opened",
  async handle(m, ctx) {
    await (await ctx.get(Feed)).post(`${m.repository.full_name}: new issue "${m.issue.title}"`);
  },
});

export const announceClosed = handler(PullRequest, {
  name: "announce-closed",
  canHandle: (m) => m.action === "closed",
  async handle(m, ctx) {
    const fate = m.pull_request.merged ? "merged" : "closed";
    await (await ctx.get(Feed)).post(`${m.repository.full_name}: pull request ${m.number} ${fate}`);
  },
});

/** On the parent type and with no `canHandle`, so it ends every webhook's chain. */
export const noteEvent = handler(Webhook, {
  name: "note-event",
  async handle(m, ctx) {
    await (await ctx.get(Feed)).post(`${m.repository?.full_name ?? "-"}: ${ctx.type} ${m.action ?? ""}`);
  },
});

export const listCommits = listener(Push, {
  name: "list-commits",
  canHandle: (m) => m.commits.length > 0,
  async handle(m, ctx) {
    const commits = m.commits.map(({ id }) => id.slice(0, 7)).join(", ");
    await (await ctx.get(Feed)).post(`${m.repository.full_name}: ${commits} pushed to ${m.ref}`);
  },
});
