// One service of a rolling deployment: `node service.mjs RELEASE URL QUEUE JOURNAL`. The same file runs on the old
// and on the new package. Its parent calls `commands` over IPC, and reads from the journal what each step did.
import { appendFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import * as postroom from "postroom";
import { z } from "zod";

const { createPostroom, handler, listener, message, PermanentError, RetryLaterError } = postroom;
const [release, url, queue, journal] = process.argv.slice(2);
const WAIT = 3000;

const Order = message("order.placed", z.object({ plan: z.string(), card: z.string() }), { redact: ["card"] });

const record = (entry) => appendFileSync(journal, `${JSON.stringify({ release, ...entry })}\n`);

/** What `charge` does with each plan until the service is told that the bug is fixed. */
const PLANS = {
  plain: () => sleep(2),
  flaky: ({ attempt }) => attempt === 1 && Promise.reject(new Error("The bank did not answer.")),
  rejected: () => Promise.reject(new PermanentError("The card was declined.")),
  later: () => Promise.reject(new RetryLaterError(WAIT)),
  stuck: () => new Promise(() => {}),
  deferred: () => Promise.reject(new postroom.DeferError(WAIT)),
  throttled: () => {},
};

function handlers({ fixed = false, throttled = false }) {
  const recorded = (work) => async (order, ctx) => {
    const { id, key, step, attempt, headers } = ctx;
    const entry = { id, key, step, attempt, card: order.card, sender: headers.sender };
    record({ ...entry, event: "started" });
    await work(order, ctx);
    record({ ...entry, event: "completed" });
  };
  const limit = throttled && {
    throttle: postroom.throttle("bank", { max: 1, per: WAIT }),
    throttleKey: ({ plan }) => plan,
  };
  const charge = recorded(({ plan }, ctx) => fixed || PLANS[plan](ctx));
  return [
    handler(Order, { name: "charge", canHandle: () => true, handle: charge, ...limit }),
    listener(Order, { name: "notify", handle: recorded(() => {}) }),
  ];
}

const open = (options = {}) =>
  createPostroom({
    ...{ url, queue, lease: 5000, concurrency: 4, retry: { attempts: 100, delay: 10 } },
    handlers: handlers(options),
    onDead: ({ messageId }) => record({ event: "dead", id: messageId }),
  });

const room = open();
let working;

const commands = {
  async send(orders) {
    const headers = { sender: release };
    const sendOne = ({ id, key, plan }) =>
      room.send(Order, { plan, card: `card-${id}` }, { id, key, headers });
    await Promise.all(orders.map(sendOne));
  },
  async work(options) {
    working = open(options);
    await working.work();
  },
  stop: () => working.close(),
  async drain(options = { fixed: true }) {
    const draining = open(options);
    await draining.drain().finally(() => draining.close());
  },
  async deadLetters(options) {
    const all = [];
    for await (const letter of room.deadLetters().list({}, options)) all.push(letter);
    return all;
  },
  sendRaw: (records) => room.sendRaw(records),
  replay: ({ ids, restart }) => room.deadLetters().replay({ id: ids }, { restart }),
  status: () => room.status(),
};

process.on("disconnect", () => process.exit());
process.on("message", async ({ command, argument }) => {
  try {
    process.send({ result: await commands[command](argument) });
  } catch (error) {
    process.send({ error: error.stack });
  }
});
