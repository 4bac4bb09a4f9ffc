import { AsyncResource } from "node:async_hooks";

// The async context at the time postroom is loaded, which is before the application serves any request.
const ROOT = new AsyncResource("postroom");

/**
 * Calls `work` outside the caller's AsyncLocalStorage stores, and so outside its trace and baggage. A worker's
 * timers and callbacks inherit the context of whoever last woke them, such as a web request that sent a message.
 */
export function inCleanContext<T>(work: () => T): T {
  return ROOT.runInAsyncScope(inOwnContext<T>, undefined, work);
}

/** Calls `work` with the caller's stores, in a scope of its own, so that its `enterWith` cannot reach the caller. */
export function inOwnContext<T>(work: () => T): T {
  return new AsyncResource("postroom", { requireManualDestroy: true }).runInAsyncScope(work);
}
