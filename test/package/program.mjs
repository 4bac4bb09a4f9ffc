// A producer and a worker in one file, for the tests that bundle it or turn it into CommonJS. It reaches the parts
// of the package that are loaded only when they are used.
import { action, createPostroom, handler, InvalidPayloadError, message, rules, where } from "postroom";
import { z } from "zod";

export async function run(url, queue) {
  const ran = [];
  const Order = message("Order", z.object({ id: z.string() }), { key: (order) => order.id });
  const handlers = [
    handler(Order, {
      name: "ship",
      canHandle: where({ id: { $regex: "^A" } }),
      handle: (order) => void ran.push(`ship ${order.id}`),
    }),
    action(Order, { name: "notify", handle: (order) => void ran.push(`notify ${order.id}`) }),
    rules({ group: "g", type: "Order", rules: [{ id: 1, when: { id: { $regex: "1$" } }, then: "notify" }] }),
  ];
  const room = createPostroom({ url, queue, handlers });
  try {
    const refused = await room.send(Order, { id: 7 }).catch((error) => error instanceof InvalidPayloadError);
    await room.sendMany(Order, [{ id: "A1" }, { id: "B2" }]);
    const { handled, dead } = await room.drain();
    const reasons = [];
    for await (const letter of room.deadLetters().list()) reasons.push(letter.reason);
    const worker = await room.work({ port: 0, host: "127.0.0.1" });
    const metrics = await (await fetch(`http://127.0.0.1:${worker.port}/metrics`)).text();
    return { refused, ran: ran.sort(), handled, dead, reasons, metrics: metrics.includes("postroom_") };
  } finally {
    await room.close();
  }
}
