import { randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { ignore } from "../../../base/maybe-async.js";
import type { Document, Documents } from "./documents.js";
import { type LetterIndex, TICKET_KEY } from "./letter-index.js";

/** A ticket that has been first for this long belongs to a process that died, and is removed. */
const TURN = 10_000;

/**
 * Runs `change` while no other process changes letters, with the index up to date, and stores the
 * documents that it returns. Kafka has no locks, but it has an order: each process appends a ticket to
 * the dead-letter topic and waits until that is the first one left. No two clocks are compared.
 */
export async function takeTurn(
  documents: Documents,
  index: LetterIndex,
  change: () => Promise<readonly Document[]> | readonly Document[],
): Promise<void> {
  for (;;) {
    const ticket = TICKET_KEY + randomUUID();
    const release = { key: ticket, text: null };
    try {
      const ready = await queueUp(documents, index, ticket);
      await documents.write([...(ready ? await change() : []), release]);
      if (ready) return;
    } catch (error) {
      // Not awaited: if the broker is unreachable the caller gets the error now, and the ticket expires.
      documents.write([release]).catch(ignore);
      throw error;
    }
  }
}

/** Tests write access with a no-op: the release of a ticket that nobody holds. */
export function checkWritable(documents: Documents): Promise<void> {
  return documents.write([{ key: `${TICKET_KEY}none`, text: null }]);
}

/** False if the ticket was removed as expired, or too little of its turn is left. */
async function queueUp(documents: Documents, index: LetterIndex, ticket: string): Promise<boolean> {
  // The others cannot have seen this ticket come first any earlier than this.
  let turnStart = performance.now();
  let ahead: { readonly ticket: string; readonly since: number } | undefined;
  await documents.write([{ key: ticket, text: "" }]);
  for (let pause = 2; ; pause = Math.min(pause * 2, 100)) {
    const asked = performance.now();
    await index.catchUp(true);
    const [first] = index.tickets;
    if (first === undefined || !index.tickets.has(ticket)) return false;
    if (first === ticket) return performance.now() - turnStart < TURN / 2;
    turnStart = asked;
    if (ahead?.ticket !== first) ahead = { ticket: first, since: performance.now() };
    if (asked - ahead.since > TURN) await documents.write([{ key: first, text: null }]);
    else await sleep(pause);
  }
}
