import type { Command } from "commander";
import { errorMessage } from "../../base/describe-error.js";
import { printable } from "../../base/printable.js";
import { splitNote } from "../../decode/issues.js";
import type { Outcome } from "../../dispatch/outcome.js";
import { preview, type StepPreview } from "../../dispatch/preview.js";
import type { DispatchDeps } from "../../dispatch/deps.js";
import { Run } from "../../dispatch/run.js";
import { Services } from "../../dispatch/services.js";
import { Watchdog } from "../../dispatch/watchdog.js";
import type { Issue, Reason } from "../../records/letter.js";
import { NO_HEADERS } from "../../records/record.js";
import { redactionOf } from "../../redaction/run.js";
import type { Room } from "../../room/room.js";
import { type CommonFlags, withExamples } from "../flags.js";
import { Input } from "../input/input.js";
import { describePlace, type Place, readItems } from "../input/items.js";
import { withRoom } from "../open-room.js";
import { note, paint, print, printJson } from "../output/print.js";
import { count, number } from "../output/words.js";

interface Flags extends CommonFlags {
  readonly file: string;
  readonly type?: string;
  readonly encoding?: string;
}

/** What would become of one item if every `handle` succeeded. This is the JSON output. */
interface Explanation extends Place {
  readonly type: string | null;
  readonly convertedTo: string | null;
  readonly outcome: Outcome["kind"];
  readonly reason: Reason | null;
  readonly error: string | null;
  readonly issues: readonly Issue[];
  readonly steps: readonly StepPreview[];
  /** Present if the queue's `inbound` definition read the item. */
  readonly inbound?: true;
}

const IDLE_RULES_SHOWN = 20;
const UNREADABLE = { type: null, convertedTo: null, outcome: "dead", reason: "malformed" } as const;

export function addExplainCommand(program: Command): void {
  const command = program
    .command("explain")
    .summary("show which steps a message would run, and why not the others")
    .description(
      "For each item of a file, show which steps would run and why the others would not. " +
        "It calls conversions, validators and canHandle, but runs no step and needs no broker.",
    )
    .requiredOption("--file <path>", "JSON Lines, a JSON array or one object; - is standard input")
    .option("--type <name>", "the items are bare payloads of this type (default: they are envelopes)")
    .option("--encoding <name>", "the file's encoding, such as windows-1252 (default: UTF-8 or UTF-16)")
    .action(() =>
      withRoom(command, (room) => explainFile(room, command.optsWithGlobals<Flags>()), { offline: true }),
    );
  withExamples(
    command,
    "explain --file messages.jsonl",
    "explain --type UI_UPDATE --file payload.json --json",
  );
}

async function explainFile(room: Room, flags: Flags): Promise<void> {
  const registry = await room.registry("inspect");
  const deps: DispatchDeps = {
    log: room.log,
    services: new Services(),
    watchdog: new Watchdog(),
    publish: () => Promise.reject(new Error("explain sends nothing.")),
  };
  let [items, unreadable] = [0, 0];
  const input = await Input.open(flags.file, flags.encoding);
  try {
    for await (const item of readItems(input, room.settings.limits)) {
      const place = { line: item.line, index: item.index };
      let explanation: Explanation;
      if ("problem" in item) {
        unreadable++;
        explanation = { ...place, ...UNREADABLE, error: item.problem, issues: [], steps: [] };
      } else {
        const record = { body: item.text, type: flags.type, key: null, headers: NO_HEADERS };
        const arrival = { record, nativeId: `explain-${items + 1}`, progress: undefined };
        explanation = await explain(place, new Run(registry, deps, room.queue, arrival));
      }
      await (flags.json ? printJson(explanation) : print((items > 0 ? "\n" : "") + describe(explanation)));
      items++;
    }
  } finally {
    deps.watchdog.close();
    await deps.services.close((name, error) => {
      note(`The service "${name}" failed to close: ${errorMessage(error)}`, "yellow");
    });
    await input.close();
  }
  if (items === 0) note("The file has no items.");
  if (unreadable > 0) throw new Error(`${count(unreadable, "item")} could not be read.`);
}

async function explain(place: Place, run: Run): Promise<Explanation> {
  const { outcome, steps } = await preview(run, true);
  const dead = outcome.kind === "dead" ? outcome : undefined;
  const type = dead?.type ?? run.wireRoute?.type.name ?? null;
  const error = dead?.error ?? run.ledger.newFailures[0]?.error;
  // Only errors from user code or from a schema can quote the payload.
  const mask = redactionOf(run, type).text;
  const threw = new Set(run.ledger.newFailures.map(({ step }) => step));
  return {
    ...place,
    type: run.wireRoute || type === null ? type : mask(type),
    convertedTo: run.route && run.route !== run.wireRoute ? run.route.type.name : null,
    ...(run.registry.decoder.inboundFor(run.record, run.queue) && { inbound: true }),
    outcome: outcome.kind,
    reason: outcome.kind === "done" ? (outcome.ignored ?? null) : (dead?.reason ?? null),
    error: error ? mask(error.message) : null,
    issues: dead?.issues.map(({ path, message }) => ({ path: mask(path), message: mask(message) })) ?? [],
    steps: steps.map((step) => (step.why && threw.has(step.step) ? { ...step, why: mask(step.why) } : step)),
  };
}

function describe(explanation: Explanation): string {
  const { type, convertedTo, error, issues, steps } = explanation;
  const types = [type, convertedTo].filter((name) => name !== null).join(" → ");
  const subject = [describePlace(explanation), types].filter(Boolean).join(": ");
  const problems = issues.map(({ path, message }) => (path ? `${path}: ${message}` : message));
  if (problems.length === 0 && error !== null) problems.push(error);
  else if (error !== null) problems.push(...[splitNote(error).note ?? []].flat());

  let idleRules = 0;
  const shown = steps.filter(({ kind, runs }) => runs || kind !== "rule" || ++idleRules <= IDLE_RULES_SHOWN);
  const width = shown.reduce((widest, { step }) => Math.max(widest, step.length), 0);
  const hidden = steps.length - shown.length;
  return [
    `${paint("bold", printable(subject))}  ${verdict(explanation)}`,
    ...(explanation.inbound ? [paint("dim", "  read as the queue's inbound definition says")] : []),
    ...problems.map((problem) => `  ${printable(problem)}`),
    ...shown.map((preview) => {
      const { step, kind, runs, why = describeStages(preview) } = preview;
      const rest = printable(`${kind.padEnd(8)}  ${step.padEnd(width)}  ${why}`).trimEnd();
      return `  ${runs ? paint("green", "runs") : paint("dim", "no  ")}  ${rest}`;
    }),
    ...(hidden > 0 ? [`  and ${count(hidden, "more rule")} that would not run; --json lists all`] : []),
  ].join("\n");
}

function describeStages({ throttle, batch, transaction }: StepPreview): string {
  return [
    throttle !== undefined && `throttle "${throttle}"`,
    batch !== undefined && `batches of up to ${number(batch)}`,
    transaction !== undefined && `transaction of "${transaction}"`,
  ]
    .filter(Boolean)
    .join("; ");
}

function verdict({ outcome, reason }: Explanation): string {
  if (outcome === "retry") return paint("yellow", "would be retried, because a check threw");
  if (outcome === "dead") return paint("red", `would be a dead letter (${reason ?? ""})`);
  return reason === null
    ? paint("green", "would be handled")
    : paint("yellow", `would be ignored (${reason})`);
}
