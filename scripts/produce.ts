// Sends transaction updates to the queue at POSTROOM_URL.
//
//   npm run produce            ten of them
//   npm run produce -- 50000
import { randomUUID } from "node:crypto";
import { createPostroom, type Input } from "postroom";
import { UiUpdate } from "../handlers/transactions/messages.js";

const count = Number(process.argv[2] ?? 10);
if (!Number.isInteger(count) || count < 1) {
  console.error("Give the number of messages to send, as in: npm run produce -- 100");
  process.exit(2);
}

// A generator is sent as it comes, so any number of messages fits in memory.
function* updates(): Generator<Input<typeof UiUpdate>> {
  for (let n = 0; n < count; n++) yield { TransactionId: randomUUID(), StatusValue: n % 500 };
}

// A producer needs the message type, and no handlers.
const room = createPostroom();
try {
  // Each message is checked against the schema. This resolves once all are stored.
  const { sent } = await room.sendMany(UiUpdate, updates());
  console.log(`Sent ${sent}.`);
} finally {
  await room.close();
}
