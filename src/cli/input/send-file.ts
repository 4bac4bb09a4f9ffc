import { ConfigError } from "../../base/config-error.js";
import { errorMessage } from "../../base/describe-error.js";
import { ignore } from "../../base/maybe-async.js";
import { printable } from "../../base/printable.js";
import { byteLength, type OutgoingRecord } from "../../records/record.js";
import type { Room } from "../../room/room.js";
import { BATCH_BYTES, BATCH_RECORDS } from "../../sending/sender.js";
import { note } from "../output/print.js";
import { ProgressBar } from "../output/progress-bar.js";
import { count, number } from "../output/words.js";
import type { Input } from "./input.js";
import { describePlace, type InputProblem, type Place } from "./items.js";
import type { Routed } from "./to-record.js";

/** A file's items, and how to turn each into a record. */
export interface Source<T extends Place> {
  readonly input: Input;
  /** Each call reads from the start of the file. */
  read(): AsyncIterable<T | InputProblem>;
  toRecord(item: T): Routed | Promise<Routed>;
}

type Placed = Routed & Place;

/** Up to this size, the validated records are kept in memory and the file is not read a second time. */
const KEPT_BYTES = 1024 * 1024;

/** Listing more problems than this would scroll the first ones off the screen. */
const PROBLEMS_ON_A_TERMINAL = 50;

const SIGNALS = ["SIGINT", "SIGTERM"] as const;

/** Sends every item, or reports each bad one and sends none. Returns how many went to each queue. */
export async function sendFile<T extends Place>(room: Room, source: Source<T>): Promise<Map<string, number>> {
  const { total, kept } = await checkAll(room, source);
  const writer = new Writer(room);
  const bar = new ProgressBar("Sending");
  const stopping = new AbortController();
  const stop = (): void => {
    // Remove the listeners, so that a second signal ends the process even if the broker never answers.
    for (const signal of SIGNALS) process.off(signal, stop);
    stopping.abort(new Error("Sending was stopped."));
  };
  for (const signal of SIGNALS) process.on(signal, stop);
  try {
    for await (const placed of kept ?? readAgain(source)) {
      stopping.signal.throwIfAborted();
      if (writer.add(placed)) await writer.flush();
      bar.update(writer.stored, total, () => `${number(writer.stored)} of ${number(total)}`);
    }
    await writer.flush();
    await writer.idle();
    return writer.byQueue;
  } catch (error) {
    await writer.idle().catch(ignore);
    bar.clear();
    note(writer.describe(total));
    throw error;
  } finally {
    bar.clear();
    for (const signal of SIGNALS) process.off(signal, stop);
  }
}

async function checkAll<T extends Place>(
  room: Room,
  source: Source<T>,
): Promise<{ total: number; kept: Placed[] | undefined }> {
  const { input } = source;
  const bar = new ProgressBar("Checking");
  const kept: Placed[] | undefined = input.size <= KEPT_BYTES ? [] : undefined;
  const listed = process.stderr.isTTY ? PROBLEMS_ON_A_TERMINAL : Infinity;
  const admissions = new Map<string, Admission>();
  let [total, problems] = [0, 0];

  const problemOf = async (item: T): Promise<string | undefined> => {
    let routed: Routed;
    try {
      routed = await source.toRecord(item);
    } catch (error) {
      if (error instanceof ConfigError) throw error;
      return errorMessage(error);
    }
    let admission = admissions.get(routed.queue);
    if (admission === undefined) admissions.set(routed.queue, (admission = await admissionFor(room, routed)));
    kept?.push(placedAt(item, routed));
    return admission(routed.record);
  };

  try {
    for await (const item of source.read()) {
      total++;
      bar.update(input.position, input.size);
      const problem = isInputProblem(item) ? item.problem : await problemOf(item);
      if (problem === undefined || ++problems > listed) continue;
      bar.clear();
      note(`${input.name}, ${describePlace(item)}: ${printable(problem)}`);
      if (process.stderr.writableNeedDrain) await new Promise((done) => process.stderr.once("drain", done));
    }
  } finally {
    bar.clear();
  }
  if (problems === 0) return { total, kept };
  const rest = problems > listed ? ` These are the first ${listed}; add 2> FILE to get them all.` : "";
  throw new Error(`${input.name} has ${count(problems, "problem")}, so nothing was sent.${rest}`);
}

type Admission = (record: OutgoingRecord) => string | undefined;

/** Throws once if the transport rejects the flags, instead of reporting the same error for every item. */
async function admissionFor(room: Room, { queue, record }: Routed): Promise<Admission> {
  const admission = await room.sender(queue).admission();
  const refusal = admission({ body: "", key: null, headers: [], delay: record.delay });
  if (refusal !== undefined) throw new Error(refusal);
  return admission;
}

async function* readAgain<T extends Place>(source: Source<T>): AsyncGenerator<Placed> {
  for await (const item of source.read()) {
    try {
      if (isInputProblem(item)) throw new Error(item.problem);
      yield placedAt(item, await source.toRecord(item));
    } catch (cause) {
      throw new Error(`${source.input.name}, ${describePlace(item)} passed the check, but fails now`, {
        cause,
      });
    }
  }
}

function placedAt({ line, index }: Place, { queue, record }: Routed): Placed {
  return { line, index, queue, record };
}

function isInputProblem(item: Place): item is InputProblem {
  return "problem" in item;
}

/** Writes one batch while the next is collected, and tracks how much of the file is confirmed as stored. */
class Writer {
  stored = 0;
  readonly byQueue = new Map<string, number>();
  readonly #room: Room;
  #batch: Placed[] = [];
  #bytes = 0;
  #writing: Promise<void> = Promise.resolve();
  #last: Place | undefined;
  #unconfirmed = 0;

  constructor(room: Room) {
    this.#room = room;
  }

  /** True if the batch is full. */
  add(placed: Placed): boolean {
    this.#bytes += byteLength(placed.record.body);
    return this.#batch.push(placed) >= BATCH_RECORDS || this.#bytes >= BATCH_BYTES;
  }

  /** Waits for the previous write, then starts writing the current batch. */
  async flush(): Promise<void> {
    await this.#writing;
    this.#bytes = 0;
    this.#writing = this.#write(this.#batch.splice(0));
    this.#writing.catch(ignore);
  }

  idle(): Promise<void> {
    return this.#writing;
  }

  describe(total: number): string {
    const known = this.#last
      ? `Sent ${number(this.stored)} of ${count(total, "message")}, up to and including ${describePlace(this.#last)}.`
      : "No message is known to be sent.";
    if (this.#unconfirmed === 0) return known;
    return `${known} The ${this.#last ? "next" : "first"} ${number(this.#unconfirmed)} may or may not be stored.`;
  }

  async #write(batch: readonly Placed[]): Promise<void> {
    const queues = new Map<string, OutgoingRecord[]>();
    for (const { queue, record } of batch) if (!queues.get(queue)?.push(record)) queues.set(queue, [record]);
    this.#unconfirmed = batch.length;
    for (const [queue, records] of queues) {
      await this.#room.sender(queue).send(records);
      this.byQueue.set(queue, (this.byQueue.get(queue) ?? 0) + records.length);
    }
    this.#unconfirmed = 0;
    this.stored += batch.length;
    this.#last = batch.at(-1) ?? this.#last;
  }
}
