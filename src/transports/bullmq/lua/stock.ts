import scripts from "bullmq/dist/cjs/scripts/index.js";

// BullMQ's own scripts, each made a Lua function: `name(base, arguments, job, state)`. So flows, rate
// limits, priorities, deduplication and events behave as under a plain Worker, while one atomic call
// can move many jobs and keep key order too. Their arguments are not a public API: package.json names
// one exact version of BullMQ, and test/bullmq must pass before that changes.

interface StockScript {
  readonly name: string;
  readonly content: string;
  readonly keys: number;
}

function keyExpression(key: string): string {
  if (key === "wait") return "waitList(base)";
  return key.startsWith("$") ? `base .. ${key.slice(1)}` : `base .. "${key}"`;
}

/**
 * `keys` lists the script's KEYS by what follows the queue's base; `$job` and `$state` vary by call. What
 * stands before the line `firstStatement` only defines functions, and runs once for a batch instead of each job.
 */
function asFunction(script: StockScript, keys: string, firstStatement = ""): string {
  const list = keys.split(" ").map(keyExpression);
  const start = script.content.indexOf(firstStatement);
  if (list.length !== script.keys || start < 0) {
    throw new Error(
      `The installed bullmq has a different ${script.name} script. Install the version that postroom names.`,
    );
  }
  return `
local ${script.name}
do
local KEYS, ARGV
${script.content.slice(0, start)}
${script.name} = function(base, arguments, job, state)
KEYS, ARGV = {${list.join(", ")}}, arguments
${script.content.slice(start)}
end
end`;
}

export const addStandardJob = asFunction(
  scripts.addStandardJob,
  "wait paused meta id completed delayed active events marker",
);
export const addDelayedJob = asFunction(scripts.addDelayedJob, "marker meta id delayed completed events");
export const moveToActive = asFunction(
  scripts.moveToActive,
  "wait active prioritized events stalled limiter delayed paused meta pc marker",
);
export const moveToFinished = asFunction(
  scripts.moveToFinished,
  "wait active prioritized events stalled limiter delayed paused meta pc $state $job metrics marker",
  "\nlocal jobIdKey = KEYS[12]\n",
);
export const moveToDelayed = asFunction(
  scripts.moveToDelayed,
  "marker active prioritized delayed $job events meta stalled wait limiter pc",
);
export const moveJobFromActiveToWait = asFunction(
  scripts.moveJobFromActiveToWait,
  "active wait stalled paused meta limiter prioritized marker events",
);
export const moveStalledJobsToWait = asFunction(
  scripts.moveStalledJobsToWait,
  "stalled wait active stalled-check meta paused marker events repeat",
);
export const reprocessJob = asFunction(
  scripts.reprocessJob,
  "$job events failed wait meta active marker prioritized pc",
);
