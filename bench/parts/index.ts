import type { Figure } from "../figure.js";
import { type Lab, type Transport, TRANSPORTS } from "../lab.js";
import { kafka } from "./kafka.js";
import { letters } from "./letters.js";
import { lightLoad } from "./light-load.js";
import { outbox } from "./outbox.js";
import { bullmq, dispatch, previousRelease, rules, sqlite } from "./peers.js";
import { besideOpenTransaction, postgres } from "./postgres.js";
import { redaction } from "./redaction.js";
import { scaling } from "./scaling.js";
import { unique } from "./unique.js";
import { batches, throttleKeys, throttles } from "./waiting.js";

type Part = (lab: Lab) => Promise<Figure[]>;

export const PEER_PARTS: Record<string, Part> = {
  dispatch,
  sqlite,
  postgres,
  "open-transaction": besideOpenTransaction,
  bullmq,
  kafka,
  rules,
  batches,
  "previous-release": previousRelease,
};

/** These run on each transport, as `scaling:sqlite` and so on. */
export const TRANSPORT_PARTS: Record<string, (lab: Lab, transport: Transport) => Promise<Figure[]>> = {
  scaling,
  "light-load": lightLoad,
  letters,
  unique,
  outbox,
  throttles,
};

/** In the order that they run. Kafka's come last, so that its broker starts once and slows no other part. */
export const PARTS = new Map<string, Part>(
  Object.entries({ dispatch, rules, redaction, batches, "throttle-keys": throttleKeys }),
);
for (const transport of TRANSPORTS) {
  PARTS.set(transport, { sqlite, postgres, bullmq, kafka }[transport]);
  if (transport === "postgres") PARTS.set("open-transaction", besideOpenTransaction);
  for (const [name, part] of Object.entries(TRANSPORT_PARTS)) {
    PARTS.set(`${name}:${transport}`, (lab) => part(lab, transport));
  }
}
PARTS.set("previous-release", previousRelease);
