// Connects, waits for the file `go`, and sends one unique id.
import { existsSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { createPostroom } from "postroom";

const { go, ...options } = JSON.parse(process.argv[2]);
const room = createPostroom(options);
await room.status();
console.log("connected");
while (!existsSync(go)) await sleep(50);
await room.sendRaw([
  { type: "JOB", body: JSON.stringify({ n: process.pid }), id: "once", unique: 3_600_000 },
]);
await room.close();
