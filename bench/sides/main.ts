// The process of one side: `node main.js MODULE FUNCTION JSON`. Its result goes to the parent over IPC.
export const sides = {
  bullmq: () => import("./bullmq.js"),
  dispatch: () => import("./dispatch.js"),
  graphile: () => import("./graphile.js"),
  groupmq: () => import("./groupmq.js"),
  inserts: () => import("./inserts.js"),
  kafkajs: () => import("./kafkajs.js"),
  letters: () => import("./letters.js"),
  lightLoad: () => import("./light-load.js"),
  outbox: () => import("./outbox.js"),
  pgBoss: () => import("./pg-boss.js"),
  plainjob: () => import("./plainjob.js"),
  platformatic: () => import("./platformatic.js"),
  postroom: () => import("./postroom.js"),
  redaction: () => import("./redaction.js"),
  rules: () => import("./rules.js"),
  throttles: () => import("./throttles.js"),
};

export type Sides = { [Name in keyof typeof sides]: Awaited<ReturnType<(typeof sides)[Name]>> };

const [name, call, json] = process.argv.slice(2) as [keyof Sides, string, string];
process.on("disconnect", () => process.exit(1));
const side = (await sides[name]()) as unknown as Record<string, (order: unknown) => Promise<unknown>>;
const result = await side[call]?.(JSON.parse(json));
process.send?.({ result }, () => process.exit(0));
