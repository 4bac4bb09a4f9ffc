import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { action, convert, handler, listener, message, rules, spec, validator } from "postroom";
import { expect } from "vitest";
import { z } from "zod";
import { webhookExamples } from "../../handlers/github/examples.js";
import { project, ROOT } from "../support/cli.js";
import { until } from "../support/wait.js";
import type { Case } from "./cases.js";
import { Job, jobs, letters, onJob, settled } from "./scene.js";

const created = (step) => `
  import { handler, message } from "postroom";
  import { z } from "zod";
  export const step = handler(message("Created", z.object({})), { name: "${step}", handle() {} });`;

export function dispatch(it: Case) {
  it("of GitHub's 329 example webhooks 276 are handled, and 53 are invalid", async ({ open, run }) => {
    const room = open();
    const examples = webhookExamples();
    expect(await room.sendRaw(examples)).toEqual({ sent: 329 });
    const totals = await run(["worker", "--drain", "--json", "--handlers", join(ROOT, "handlers")]);
    expect(JSON.parse(totals)).toEqual({ handled: 276, ignored: 0, retried: 0, dead: 53 });
    const bodies = new Set(examples.map(({ body }) => body));
    const kept = (await letters(room)).map(({ reason, body }) => [reason, bodies.has(body)]);
    expect(kept).toEqual(Array(53).fill(["invalid", true]));
  });

  it("a listener that succeeded does not run again while another is retried", async ({ open }) => {
    const calls = [];
    function handle(_, { step, attempt }) {
      calls.push(step);
      if (step === "B" && attempt < 3) throw new Error("Not yet.");
    }
    const room = open(["A", "B"].map((name) => listener(Job, { name, handle })));
    await room.send(Job, { n: 1 });
    expect(await room.drain()).toEqual({ handled: 1, ignored: 0, retried: 2, dead: 0 });
    expect(calls).toEqual(["A", "B", "B", "B"]);
  });

  it("two types with one name stop the start, and no message is touched", async ({
    open,
    start,
    cleanUp,
  }) => {
    const room = open();
    await room.sendRaw([{ type: "Created", body: "{}" }]);
    const dir = project({ "orders.ts": created("a"), "users.ts": created("b") }, cleanUp);
    const { status, stderr } = await start(["worker", "--drain", "--handlers", dir]).ended;
    expect(status).toBe(2);
    expect(stderr).toMatch(/orders\.ts[^]*users\.ts/);
    expect(await room.status()).toMatchObject({ waiting: 1, dead: 0 });
  });

  it("conversions, validators, the chain and rules all apply", async ({ open }) => {
    const Payment = message("PAYMENT", z.object({ cents: z.number() }));
    const OldPayment = message("OLD_PAYMENT", z.object({ euros: z.number() }));
    const calls = [];
    const note = ({ cents }, { step }, params) => calls.push([step, cents, params?.channel].join(" ").trim());
    const room = open(
      [
        convert(OldPayment, Payment, ({ euros }) => ({ cents: euros * 100 })),
        validator(
          Payment,
          spec("is positive", ({ cents }) => cents > 0, { path: "cents" }),
        ),
        handler(Payment, { name: "review", canHandle: ({ cents }) => cents >= 1000, handle: note }),
        handler(Payment, { name: "book", handle: note }),
        action(Payment, { name: "notify", handle: note }),
        rules({
          group: "alerts",
          type: "PAYMENT",
          rules: [{ id: 7, when: { cents: { $gte: 1000 } }, then: "notify", with: { channel: "sms" } }],
        }),
      ],
      { onUnknown: "ignore" },
    );
    await room.send(Payment, { cents: 5 }, { key: "k" });
    await room.send(OldPayment, { euros: 20 }, { key: "k" });
    await room.sendRaw([
      { type: "OLD_PAYMENT", body: '{"euros":-1}' },
      { type: "OTHER", body: "{}" },
    ]);
    expect(await room.drain()).toEqual({ handled: 2, ignored: 1, retried: 0, dead: 1 });
    expect(calls).toEqual(["book 5", "review 2000", "alerts/7 2000 sms"]);
    expect(await letters(room)).toMatchObject([
      { reason: "invalid", body: '{"euros":-1}', issues: [{ path: "cents" }] },
    ]);
  });

  it("behind an open breaker messages wait, and spend no attempts", async ({ open }) => {
    let isDown = true;
    let failures = 0;
    const attempts = [];
    function handle(_, { attempt }) {
      if (isDown) throw new Error(`The ledger is down (${++failures}).`);
      attempts.push(attempt);
    }
    const room = open([onJob(handle, { retry: { attempts: 20 } })], {
      concurrency: 1,
      breaker: { failures: 3, pause: 300 },
    });
    await room.sendMany(Job, jobs(30));
    await room.work();
    await until("the step has been probed", () => failures >= 5);
    await sleep(300);
    isDown = false;
    await settled(room);
    expect(failures).toBeLessThan(30);
    expect(attempts).toHaveLength(30);
    expect(attempts.reduce((sum, attempt) => sum + attempt - 1, 0)).toBe(failures);
  });
}
