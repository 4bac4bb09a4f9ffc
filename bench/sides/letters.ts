import { createHash } from "node:crypto";
import { handler, type Letter, PermanentError } from "postroom";
import { inRoom, KeyedUpdate } from "./postroom.js";
import { Stopwatch } from "./stopwatch.js";
import { expectCount, payloadOf, type Place, type Result } from "./workload.js";

interface Order extends Place {
  readonly count: number;
}

/** Three causes: a schema's refusal, a type that is not known, and an error with a stack. */
function realLetters(): Promise<Letter[]> {
  const refuse = handler(KeyedUpdate, {
    name: "charge",
    handle(m) {
      throw new PermanentError(`Account ${m.Account} is closed`);
    },
  });
  return inRoom(
    { url: `sqlite:models-${process.pid}.db`, queue: "models" },
    { handlers: [refuse] },
    async (room) => {
      const body = JSON.stringify(payloadOf(0));
      await room.sendRaw([
        { type: KeyedUpdate.name, body: body.replace("StatusValue", "Status") },
        { type: "REFUND", body },
        { type: KeyedUpdate.name, body },
      ]);
      await room.drain();
      const letters = [];
      for await (const letter of room.deadLetters().list({}, { reveal: true })) letters.push(letter);
      return letters;
    },
  );
}

/** Imports copies of those, each with its own ids, key and body. `padding` adds bytes to each body. */
export async function fill(order: Order & { readonly padding: number }): Promise<void> {
  const models = await realLetters();
  function* letters(): Generator<Letter> {
    for (let n = 0; n < order.count; n++) {
      const model = models[n % models.length] as Letter;
      const update = payloadOf(n);
      update.Note += "x".repeat(order.padding);
      // As scattered as real ids, which matters to an index.
      const id = createHash("sha256").update(`${process.pid} ${n}`).digest("hex").slice(0, model.id.length);
      yield {
        ...model,
        id,
        messageId: update.TransactionId,
        key: update.Account,
        body: JSON.stringify(update),
      };
    }
  }
  await inRoom(order, {}, (room) => room.deadLetters().import(letters()));
}

/** From a process that has not yet connected, as on the command line. */
export function summary(order: Order): Promise<Result> {
  return inRoom(order, {}, async (room) => {
    const stopwatch = new Stopwatch();
    const causes = await room.deadLetters().summary();
    const result = stopwatch.stop(order.count);
    expectCount("Causes", causes.length, 3);
    expectCount(
      "Dead letters counted",
      causes.reduce((all, { count }) => all + count, 0),
      order.count,
    );
    return result;
  });
}

export function replay(order: Order): Promise<Result> {
  return inRoom(order, {}, async (room) => {
    // Connects, as the bulk send does before it is timed.
    await room.sendRaw([]);
    const stopwatch = new Stopwatch();
    await room.deadLetters().replay({ all: true });
    const result = stopwatch.stop(order.count);
    const { waiting, dead } = await room.status();
    expectCount("Messages back on the queue", waiting, order.count);
    expectCount("Dead letters left", dead, 0);
    return result;
  });
}
