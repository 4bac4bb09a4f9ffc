import { vi } from "vitest";
import { builds } from "./builds.js";
import { bytes } from "./bytes.js";
import { casesOf } from "./cases.js";
import { webConsole } from "./console.js";
import { crashes } from "./crashes.js";
import { deadLetters } from "./dead-letters.js";
import { delivery } from "./delivery.js";
import { dispatch } from "./dispatch.js";
import { inbound } from "./inbound.js";
import { membership } from "./membership.js";
import { operating } from "./operating.js";
import { order } from "./order.js";
import { outages } from "./outages.js";
import { replay } from "./replay.js";
import { secrets } from "./secrets.js";
import { shutdown } from "./shutdown.js";
import type { Subject } from "./subject.js";
import { batches, throttles } from "./throttles.js";
import { time } from "./time.js";

// Those that mostly wait come first, so that the rest run meanwhile.
const TOPICS = {
  outages,
  crashes,
  time,
  membership,
  shutdown,
  throttles,
  batches,
  replay,
  bytes,
  deadLetters,
  order,
  delivery,
  dispatch,
  inbound,
  operating,
  secrets,
  webConsole,
  builds,
};

/**
 * Defines the tests that every transport must pass. They use only the public API and the built command line.
 * Set CONFORMANCE_LOG=debug to see the logs of workers in the test's own process.
 */
export function conformance(subject: Subject): void {
  vi.setConfig({ maxConcurrency: 8 });
  for (const [topic, define] of Object.entries(TOPICS)) define(casesOf(subject, topic));
}
