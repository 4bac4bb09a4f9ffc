import { EventEmitter } from "node:events";
import type { Database } from "./database.js";

// Shared by every connection of this process. Other processes learn of new messages by polling.
const arrivals = new EventEmitter().setMaxListeners(0);

export function announceArrival(db: Database, queue: string): void {
  arrivals.emit(`${db.path}\0${queue}`);
}

/** Returns the function that ends the subscription. */
export function onArrival(db: Database, queue: string, listener: () => void): () => void {
  const event = `${db.path}\0${queue}`;
  arrivals.on(event, listener);
  return () => arrivals.off(event, listener);
}
