// What happens during a rolling deployment, and during its rollback: both releases work on one queue.
import assert from "node:assert/strict";
import { type ChildProcess, fork } from "node:child_process";
import { randomUUID } from "node:crypto";
import { once } from "node:events";
import * as fs from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import type { Letter } from "postroom";
import { type Release, ROOT } from "./release.js";

const PATIENCE = 120_000;

interface Order {
  readonly id: string;
  readonly key: string | null;
  /** One of `PLANS` in service.mjs. */
  readonly plan: string;
}

interface Entry extends Omit<Order, "plan"> {
  readonly release: string;
  readonly event: "started" | "completed" | "dead";
  readonly step?: string;
  readonly attempt?: number;
  readonly card?: string;
  readonly sender?: string;
}

/** A process that runs service.mjs on one release. */
class Service {
  readonly release: string;
  readonly #child: ChildProcess;
  readonly #ended: Promise<unknown>;
  #log = "";

  constructor(release: string, program: string, args: string[]) {
    this.release = release;
    this.#child = fork(program, [release, ...args], { execArgv: [], silent: true });
    this.#ended = once(this.#child, "close");
    for (const stream of [this.#child.stdout, this.#child.stderr]) {
      stream?.on("data", (text) => (this.#log = `${this.#log}${text}`.slice(-2000)));
    }
  }

  async call<T = void>(command: string, argument?: unknown): Promise<T> {
    this.#child.send({ command, argument });
    const [{ result, error }] = await Promise.race([
      once(this.#child, "message"),
      this.#ended.then(() => [{ error: "The process ended." }]),
      sleep(PATIENCE, [{ error: "It did not answer." }], { ref: false }),
    ]);
    if (error) throw new Error(`${command} failed on the ${this.release} release: ${error}\n${this.#log}`);
    return result;
  }

  async kill(): Promise<void> {
    this.#child.kill("SIGKILL");
    await this.#ended;
  }
}

/** One queue, a service of each release, and the record of what was sent and what ran. */
class Deployment {
  readonly old: Service;
  readonly current: Service;
  readonly #journal: string;
  readonly #sent: (Order & { sender: string })[] = [];

  constructor(old: Service, current: Service, journal: string) {
    [this.old, this.current, this.#journal] = [old, current, journal];
  }

  async send(service: Service, orders: readonly Order[]): Promise<void> {
    this.#sent.push(...orders.map((order) => ({ ...order, sender: service.release })));
    await service.call("send", orders);
  }

  /** The entries that have all the given values, in the order in which they happened. */
  find(wanted: Partial<Entry>): Entry[] {
    const lines = fs.readFileSync(this.#journal, "utf8").split("\n").slice(0, -1);
    return lines
      .map((line) => JSON.parse(line))
      .filter((entry) => Object.entries(wanted).every(([name, value]) => entry[name] === value));
  }

  async until(...wanted: Partial<Entry>[]): Promise<void> {
    const missing = (): Partial<Entry> | undefined => wanted.find((one) => this.find(one).length === 0);
    for (const end = Date.now() + PATIENCE; missing(); await sleep(25)) {
      assert.ok(Date.now() < end, `This never happened: ${JSON.stringify(missing())}`);
    }
  }

  /** Both steps of every message have completed once, with what was sent, and each key kept its order. */
  async expectAllDone(asked: Service): Promise<string> {
    const completed = this.find({ event: "completed" });
    assert.deepEqual(
      completed.map(({ id, step, key, card, sender }) => [id, step, key, card, sender].join()).sort(),
      this.#sent
        .flatMap(({ id, key, sender }) =>
          ["charge", "notify"].map((step) => [id, step, key, `card-${id}`, sender].join()),
        )
        .sort(),
    );
    // A dead letter leaves its key's order.
    const inOrder = this.#sent.filter(({ key, plan }) => key !== null && plan !== "rejected");
    for (const key of new Set(inOrder.map((order) => order.key))) {
      const ids = inOrder.filter((order) => order.key === key).map(({ id }) => id);
      const seen = completed.map(({ id }) => id).filter((id) => ids.includes(id));
      assert.deepEqual(
        seen,
        ids.flatMap((id) => [id, id]),
      );
    }
    const { waiting, dead } = await asked.call<{ waiting: number; dead: number }>("status");
    assert.deepEqual({ waiting, dead }, { waiting: 0, dead: 0 });
    return `${this.#sent.length} messages`;
  }
}

type Scenario = (deployment: Deployment) => Promise<string>;

/** Both releases send and work at once. Then each replays the other's dead letters, and the other handles them. */
const sideBySide: Scenario = async (deployment) => {
  const { old, current } = deployment;
  const plans = ["plain", "flaky", "plain", "plain", "rejected", "plain", "flaky"];
  let count = 0;
  const sendRound = async (): Promise<void> => {
    for (const service of [old, current]) {
      const orders = Array.from({ length: 35 }, () => count++).map((n) => ({
        id: `order-${n}`,
        key: n % 10 === 9 ? null : `customer-${n % 12}`,
        plan: plans[n % plans.length],
      }));
      await deployment.send(service, orders);
    }
  };
  const hasDoneEverything = ({ release }: Service): boolean =>
    deployment.find({ release, event: "dead" }).length > 2 &&
    deployment.find({ release, event: "completed", attempt: 2 }).length > 2;

  await sendRound();
  await Promise.all([old.call("work"), current.call("work")]);
  for (let round = 1; round < 6 || ![old, current].every(hasDoneEverything); round++) {
    assert.ok(round < 200, "One of the releases got no share of the work.");
    await sendRound();
    await sleep(250);
  }
  for (const end = Date.now() + PATIENCE; (await old.call<{ waiting: number }>("status")).waiting > 0;) {
    assert.ok(Date.now() < end, "The queue never became empty.");
    await sleep(100);
  }
  await Promise.all([old.call("stop"), current.call("stop")]);

  const list = (service: Service, reveal: boolean) => service.call<Letter[]>("deadLetters", { reveal });
  const letters = await list(old, true);
  assert.deepEqual(await list(current, true), letters);
  for (const service of [old, current])
    assert.doesNotMatch(JSON.stringify(await list(service, false)), /card-/);
  for (const [writer, replayer] of [
    [old, current],
    [current, old],
  ]) {
    const written = new Set(deployment.find({ release: writer.release, event: "dead" }).map(({ id }) => id));
    const ids = letters.filter(({ messageId }) => written.has(messageId)).map(({ id }) => id);
    assert.deepEqual(await replayer.call("replay", { ids }), { replayed: written.size, skipped: 0 });
    await writer.call("drain");
  }
  return `${await deployment.expectAllDone(current)}, ${letters.length} dead letters`;
};

/** A message fails on each release in turn. Its attempts, its completed step and its place in its key go with it. */
const retries: Scenario = async (deployment) => {
  const { old, current } = deployment;
  await deployment.send(old, [{ id: "first", key: "alice", plan: "later" }]);
  await deployment.send(current, [{ id: "second", key: "alice", plan: "plain" }]);
  for (const service of [old, current]) {
    await service.call("work");
    await deployment.until(
      { release: service.release, id: "first", step: "charge" },
      { id: "first", step: "notify", event: "completed" },
    );
    await service.call("stop");
  }
  await old.call("drain");
  const attempts = deployment
    .find({ id: "first", step: "charge", event: "started" })
    .map((one) => one.attempt);
  assert.deepEqual(
    attempts,
    attempts.map((_, at) => at + 1),
  );
  return deployment.expectAllDone(current);
};

/** A rollback finds messages whose progress says that they wait for a throttle, or have been deferred. */
const newProgress: Scenario = async (deployment) => {
  const { old, current } = deployment;
  const throttled = [1, 2, 3, 4, 5].map((n) => ({ id: `throttled-${n}`, key: null, plan: "throttled" }));
  const waiting = [...throttled, { id: "deferred", key: "alice", plan: "deferred" }];
  await deployment.send(current, [...waiting, { id: "behind", key: "alice", plan: "plain" }]);
  await current.call("work", { throttled: true });
  await deployment.until(
    { id: "deferred", step: "charge" },
    ...waiting.map(({ id }) => ({ id, step: "notify", event: "completed" as const })),
  );
  await current.call("stop");
  await old.call("drain");
  const resumed = deployment.find({ release: old.release, step: "charge", event: "completed" });
  assert.ok(resumed.length > 2, "No throttled message was left for the old release.");
  assert.deepEqual(new Set(resumed.map(({ attempt }) => attempt)), new Set([1]));
  return deployment.expectAllDone(old);
};

/** A dead letter has an `origin` if its sender gave no id, and a `restartOf` after a restart. 1.0.0 knows neither. */
const newLetterFields: Scenario = async (deployment) => {
  const { old, current } = deployment;
  const replay = async (service: Service, restart: boolean): Promise<Letter> => {
    const [letter] = await service.call<Letter[]>("deadLetters");
    assert.deepEqual(await service.call("replay", { ids: [letter.id], restart }), {
      replayed: 1,
      skipped: 0,
    });
    return letter;
  };
  await old.call("sendRaw", [{ type: "order.placed", body: '{"plan":"rejected","card":"card-1"}' }]);
  await current.call("drain", { fixed: false });
  assert.ok((await replay(current, true)).origin);
  await current.call("drain", { fixed: false });
  await replay(old, false);
  await current.call("drain", { fixed: false });
  await replay(current, true);
  await old.call("drain");
  const completed = deployment.find({ event: "completed" });
  assert.deepEqual(completed.map(({ step }) => step).sort(), ["charge", "notify", "notify", "notify"]);
  assert.equal(new Set(completed.map(({ id }) => id)).size, 1);
  assert.deepEqual(await old.call("deadLetters"), []);
  return "1 message, 3 replays";
};

const takeover =
  (dying: "old" | "current", surviving: "old" | "current"): Scenario =>
  async (deployment) => {
    await deployment.send(deployment[surviving], [
      { id: "held", key: "alice", plan: "stuck" },
      { id: "behind", key: "alice", plan: "plain" },
    ]);
    await deployment[dying].call("work");
    await deployment.until({ id: "held", step: "charge" });
    await deployment[dying].kill();
    await deployment[surviving].call("drain");
    return deployment.expectAllDone(deployment[surviving]);
  };

export const SCENARIOS: Record<string, Scenario> = {
  "both releases share the work, and replay each other's dead letters": sideBySide,
  "a retry passes from one release to the other, and back": retries,
  "1.0.0 finishes throttled and deferred messages": newProgress,
  "1.0.0 replays and handles dead letters that have new fields": newLetterFields,
  "the current release takes over from a killed worker of 1.0.0": takeover("old", "current"),
  "1.0.0 takes over from a killed worker of the current release": takeover("current", "old"),
};

export async function withBothReleases(
  { old, scratch, url }: { old: Release; scratch: string; url: string },
  scenario: Scenario,
): Promise<string> {
  const queue = `shared-${randomUUID()}`;
  const [journal, oldProgram] = [join(scratch, `${queue}.jsonl`), join(old.dir, `${queue}.mjs`)];
  const program = join(ROOT, "tools/compatibility/service.mjs");
  fs.writeFileSync(journal, "");
  fs.copyFileSync(program, oldProgram);
  const args = [url.startsWith("kafka") ? `${url}?group=${queue}` : url, queue, journal];
  const services = [new Service("old", oldProgram, args), new Service("current", program, args)] as const;
  try {
    return await scenario(new Deployment(...services, journal));
  } finally {
    await Promise.all(services.map((service) => service.kill()));
    fs.rmSync(oldProgram);
  }
}
