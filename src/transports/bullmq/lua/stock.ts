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
  if (key === "wait") return "waitList(base).key";
  return key.startsWith("$") ? `base .. ${key.slice(1)}` : `base .. "${key}"`;
}

interface Adaptation {
  /** What stands before this line only defines functions, and runs once for a batch instead of for each job. */
  readonly firstStatement?: string;
  /** Text to replace. It must be there. */
  readonly edits?: readonly Edit[];
}

type Edit = readonly [from: string, to: string];

/** BullMQ 6 always adds to "wait", which a resume from BullMQ 4 or 5 can overwrite: see wait-list.ts. */
const PUSH_SAFELY: Edit = ["rcall(pushCmd, targetKey, jobId)", "pushWaiting(pushCmd, targetKey, jobId)"];

/** The script that includes these sets `activeEnd` to the end of the active list that the job is nearer to. */
const searchFromNearerEnd = (list: string, end: number): Edit => [
  `rcall("LREM", ${list}, ${end}, jobId)`,
  `rcall("LREM", ${list}, activeEnd, jobId)`,
];

/** `keys` lists the script's KEYS by what follows the queue's base; `$job` and `$state` vary by call. */
function asFunction(script: StockScript, keys: string, adaptation: Adaptation = {}): string {
  const { firstStatement = "", edits = [] } = adaptation;
  const list = keys.split(" ").map(keyExpression);
  const expected = [firstStatement, PUSH_SAFELY[0], ...edits.map(([from]) => from)];
  if (list.length !== script.keys || !expected.every((text) => script.content.includes(text))) {
    throw new Error(
      `The installed bullmq has a different ${script.name} script. Install the version that postroom names.`,
    );
  }
  const content = [PUSH_SAFELY, ...edits].reduce(
    (text, [from, to]) => text.replace(from, to),
    script.content,
  );
  const start = content.indexOf(firstStatement);
  return `
local ${script.name}
do
local KEYS, ARGV
${content.slice(0, start)}
${script.name} = function(base, arguments, job, state)
KEYS, ARGV = {${list.join(", ")}}, arguments
${content.slice(start)}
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
  {
    edits: [
      [
        'rcall("ZRANGEBYSCORE", delayedKey, 0, (timestamp + 1) * 0x1000 - 1, "LIMIT", 0, 1000)',
        "takeDueJobs()",
      ],
      ['rcall("LPUSH", targetKey, jobId)', 'pushWaiting("LPUSH", targetKey, jobId)'],
    ],
  },
);
export const moveToFinished = asFunction(
  scripts.moveToFinished,
  "wait active prioritized events stalled limiter delayed paused meta pc $state $job metrics marker",
  { firstStatement: "\nlocal jobIdKey = KEYS[12]\n", edits: [searchFromNearerEnd("KEYS[2]", -1)] },
);
export const moveToDelayed = asFunction(
  scripts.moveToDelayed,
  "marker active prioritized delayed $job events meta stalled wait limiter pc",
  { firstStatement: "\nlocal jobKey = KEYS[5]\n", edits: [searchFromNearerEnd("KEYS[2]", -1)] },
);
export const moveJobFromActiveToWait = asFunction(
  scripts.moveJobFromActiveToWait,
  "active wait stalled paused meta limiter prioritized marker events",
  { edits: [searchFromNearerEnd("KEYS[1]", 1)] },
);
export const moveStalledJobsToWait = asFunction(
  scripts.moveStalledJobsToWait,
  "stalled wait active stalled-check meta paused marker events repeat",
);
export const reprocessJob = asFunction(
  scripts.reprocessJob,
  "$job events failed wait meta active marker prioritized pc",
);
export const updateJobScheduler = asFunction(
  scripts.updateJobScheduler,
  "repeat delayed wait paused meta prioritized marker id events pc $job active",
  // BullMQ 5's `repeat` stores no template, so the data is handed on from job to job.
  {
    edits: [
      [
        "local templateData = schedulerAttributes[2]",
        "local templateData = schedulerAttributes[2] or ARGV[3]",
      ],
    ],
  },
);
