export type { Delivery, SentMessage } from "./delivery.js";
export { createHarness, type Harness, type HarnessOptions } from "./harness.js";
