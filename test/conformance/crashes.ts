import { expect } from "vitest";
import { until } from "../support/wait.js";
import type { Case } from "./cases.js";
import { ascending, expectKeyOrder, Job, jobs, letters, range, settled, warmUp } from "./scene.js";

export function crashes(it: Case) {
  it("the one message in 200 that kills its worker becomes a letter, and no other does", async ({
    open,
    start,
    journal,
  }) => {
    const room = open();
    await room.sendMany(
      Job,
      jobs(200, (n) => ({ ms: 5, exits: n === 100, ...(n % 2 && { key: `k${n % 20}` }) })),
    );
    const exits = [];
    while (exits.at(-1) !== 0 && exits.length < 8)
      exits.push((await start(["worker", "--drain"]).ended).status);

    expect(exits.join(" ")).toMatch(/^(70 ){2,}0$/);
    const dead = await letters(room);
    expect(dead.map(({ reason, body }) => [reason, JSON.parse(body).n])).toEqual([["crashed", 100]]);
    const ended = journal({ event: "end" });
    expect(ascending(new Set(ended.map(({ n }) => n)))).toEqual(range(200).filter((n) => n !== 100));
    expect(ended.filter(({ attempt }) => attempt !== 1)).toEqual([]);
  });

  it("a crash in a batch blames only the message that causes it", async ({ open, start, journal }) => {
    const room = open();
    await room.sendMany(
      Job,
      jobs(30, (n) => ({ batched: true, exits: n === 11 })),
    );
    const exits = [];
    while (exits.at(-1) !== 0 && exits.length < 8)
      exits.push((await start(["worker", "--drain"]).ended).status);

    expect((await letters(room)).map(({ reason, body }) => [reason, JSON.parse(body).n])).toEqual([
      ["crashed", 11],
    ]);
    expect(ascending(new Set(journal().map(({ n }) => n)))).toEqual(range(30).filter((n) => n !== 11));
  });

  it("three worker processes, passing faults and a SIGKILL lose nothing and keep every key's order", async (given) => {
    const { open, start, journal, noted, release } = given;
    const room = open();
    const workers = range(3).map(() => start(["worker", "--concurrency", "4"]).child);
    await warmUp(room, () => new Set(journal().map(({ pid }) => pid)).size === 3);

    const sent = jobs(600, (n) => ({
      key: `k${n % 30}`,
      ms: n % 7,
      failures: n % 11 ? 0 : 2,
      holds: n === 200,
    }));
    await room.sendMany(Job, sent);
    const { pid } = await noted({ n: 200 });
    workers.find((worker) => worker.pid === pid).kill("SIGKILL");
    await until("the killed worker is gone", () => workers.some(({ signalCode }) => signalCode));
    release();
    await settled(room);

    expectKeyOrder(journal(), sent);
    expect(journal({ n: 200, event: "end" })).toEqual([expect.not.objectContaining({ pid })]);
    expect(await letters(room)).toEqual([]);
  });

  it("a frozen worker is taken over, and on waking aborts its work and disturbs nothing", async (given) => {
    const { open, start, journal, noted, release } = given;
    const room = open();
    await room.sendMany(Job, [
      { n: 0, key: "k", freezes: true, holds: true },
      { n: 1, key: "k" },
    ]);
    const frozen = start(["worker"], { env: { FREEZE: "1" } }).child;
    await noted({ n: 0, pid: frozen.pid });
    const rescuer = start(["worker"]).child;
    await noted({ n: 0, pid: rescuer.pid });

    frozen.kill("SIGCONT");
    await noted({ event: "abort", pid: frozen.pid });
    expect(journal({ n: 1 })).toEqual([]);
    release();
    await settled(room);
    expectKeyOrder(
      journal(),
      jobs(2, () => ({ key: "k" })),
    );
    expect(journal().filter(({ attempt }) => attempt !== 1)).toEqual([]);
    expect(await letters(room)).toEqual([]);
  });
}
