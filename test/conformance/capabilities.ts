import { pino } from "pino";
import { expect } from "vitest";
import { toText } from "../../src/records/record.js";
import { transportFor } from "../../src/room/open-transport.js";
import { collect, until } from "../support/wait.js";
import type { Case } from "./cases.js";
import { range } from "./scene.js";

const HOUR = 3_600_000;
const YEAR = 365 * 24 * HOUR;
const PROGRESS = { attempts: 1, completed: ["a"], failures: [] };
const ODD_TEXTS = ["", " ", "a", "A", "a:b", "a\0b", "a\0c", "*", "%", "é🙂", "\ud800", "\ud801", '"', "{x}"];
// Hard to compress, so that it is past the limit of an index entry too.
const LONG_TEXT = range(4000)
  .map((n) => ((n * 2_654_435_761) % 2 ** 32).toString(36))
  .join("");

const record = (n, more = {}) => ({ body: JSON.stringify({ n }), key: null, headers: [], ...more });
const records = (count) => range(count).map((n) => record(n));
const once = (n, id, more = {}) => record(n, { id, type: "JOB", unique: HOUR, ...more });
const numberOf = ({ record }) => JSON.parse(toText(record.body)).n;
const write = (name, expected, value, ttl = HOUR) => ({ name, write: { expected, value, ttl } });

/** A connection of its own to the test's broker. */
async function connect({ url, lease, cleanUp }) {
  const transport = await transportFor(url)({ log: pino({ level: "silent" }), lease });
  cleanUp(() => transport.close());
  return transport;
}

/** Consumes the queue as a worker would, and leaves each delivery to `onDelivery`. */
async function consume(given, transport, { share = 4, onDelivery = undefined } = {}) {
  const stop = new AbortController();
  const listeners = [];
  const seen = { deliveries: [], settled: [], lost: [] };
  const receiver = {
    concurrency: 64,
    share,
    parked: 0,
    onRoom: (listener) => void listeners.push(listener),
    stopping: stop.signal,
    deliver(delivery) {
      seen.deliveries.push(delivery);
      onDelivery?.(delivery, grow);
    },
    settled: (delivery) => void seen.settled.push(delivery),
    lost: (delivery) => void seen.lost.push(delivery),
    trouble() {},
    fail: (error) => void seen.lost.push(error),
  };
  function grow(field, by = 1) {
    receiver[field] += by;
    if (by > 0) for (const listener of listeners) listener();
  }
  const consumer = await transport.consume(given.queue, receiver);
  given.cleanUp(() => {
    stop.abort();
    return consumer.close(1000);
  });
  const reach = (count) => until(`${count} are delivered`, () => seen.deliveries.length >= count);
  return { ...seen, consumer, grow, reach };
}

const browse = async (transport, queue) => (await collect(transport.inspector.browse(queue))).flat();
const stored = async (transport, queue) =>
  (await browse(transport, queue)).map(numberOf).sort((a, b) => a - b);

/** What the worker's features are built on. Unlike the other topics, these cases call the transport directly. */
export function capabilities(it: Case): void {
  room(it);
  sharedState(it);
  uniqueRecords(it);
  inspector(it);
}

function room(test: Case): void {
  const it = (name, body, ability = "parking") => test(name, body, { ability });

  it("parked deliveries do not count against the share, and keep their leases", async (given) => {
    const transport = await connect(given);
    await transport.send(given.queue, records(600));
    const worker = await consume(given, transport, { onDelivery: (_, grow) => grow("parked") });
    await worker.reach(600);

    const renewedPast = Date.now() + given.lease * 1.5;
    await until("the first lease would have run out", () => Date.now() > renewedPast);
    worker.grow("parked", -600);
    for (const delivery of worker.deliveries) delivery.settle({ kind: "done" });
    await until("all are settled", () => worker.settled.length === 600);
    expect([worker.deliveries.length, worker.lost]).toEqual([600, []]);
    await until("the queue is drained", () => worker.consumer.drained());
  });

  it(
    "a consumer keeps to its share, and claims more when that grows",
    async (given) => {
      const transport = await connect(given);
      await transport.send(given.queue, records(100));
      const worker = await consume(given, transport, { share: 2 });
      await worker.reach(2);
      await worker.deliveries[0].checkpoint(PROGRESS);
      expect(worker.deliveries.length).toBeLessThanOrEqual(4);

      worker.grow("share", 18);
      await worker.reach(20);
      expect(worker.deliveries.length).toBeLessThanOrEqual(40);
    },
    "share",
  );
}

function sharedState(test: Case): void {
  const it = (name, body) => test(name, body, { ability: "state" });
  // A broker may be shared between tests, so a space is named after the test's queue.
  const stateOf = async (given, suffix = "") => (await connect(given)).state(given.queue + suffix);

  it("state is written only if it has the expected value", async (given) => {
    const [state, other] = [await stateOf(given), await stateOf(given)];
    const swap = async (...changes) => (await state.swap(changes)).entries;
    expect(await swap({ name: "a" })).toEqual([{ written: false, value: null }]);
    expect(await state.list()).toEqual([]);
    expect(await swap()).toEqual([]);
    expect(await swap(write("a", null, "1"), write("b", "0", "1"), write("c", null, ""))).toEqual([
      { written: true, value: "1" },
      { written: false, value: null },
      { written: true, value: "" },
    ]);
    expect(await swap(write("a", null, "2"), write("c", null, "2"))).toEqual([
      { written: false, value: "1" },
      { written: false, value: "" },
    ]);
    expect(await swap(write("c", "", null), { name: "b" }, write("a", "1", "2", 100 * YEAR))).toEqual([
      { written: true, value: null },
      { written: false, value: null },
      { written: true, value: "2" },
    ]);
    expect(await other.list()).toEqual([{ name: "a", value: "2" }]);
    expect(await (await stateOf(given, "-other")).list()).toEqual([]);
    expect(Math.abs((await state.swap([{ name: "a" }])).now - Date.now())).toBeLessThan(60_000);
  });

  it("an expired entry of the state counts as absent", async (given) => {
    const state = await stateOf(given);
    const { now } = await state.swap([write("brief", null, "1", 50.5), write("lasting", null, "1")]);
    await until(
      "it has expired",
      async () => (await state.swap([{ name: "brief" }])).entries[0].value === null,
    );
    expect((await state.swap([{ name: "brief" }])).now).toBeGreaterThan(now);
    expect(await state.list()).toEqual([{ name: "lasting", value: "1" }]);
    expect((await state.swap([write("brief", "1", "2")])).entries).toEqual([{ written: false, value: null }]);
    expect((await state.swap([write("brief", null, "3")])).entries).toEqual([{ written: true, value: "3" }]);
  });

  it("any text of any length names an entry of its own", async (given) => {
    const state = await stateOf(given);
    const names = [...ODD_TEXTS, `${LONG_TEXT}1`, `${LONG_TEXT}2`];
    const { entries } = await state.swap(names.map((name, n) => write(name, null, `é${n}`)));
    expect(entries).toEqual(names.map((_, n) => ({ written: true, value: `é${n}` })));
    const listed = new Map((await state.list()).map(({ name, value }) => [name, value]));
    expect(listed).toEqual(new Map(names.map((name, n) => [name, `é${n}`])));
  });

  it("connections that race for the same entries lose no update", async (given) => {
    async function increment(state, names) {
      let value = null;
      for (let wins = 0; wins < 10;) {
        const changes = names.map((name) =>
          name === "count" ? write(name, value, String(Number(value) + 1)) : write(name, null, "taken"),
        );
        const entry = (await state.swap(changes)).entries[names.indexOf("count")];
        value = entry.value;
        if (entry.written) wins++;
      }
    }
    const states = await Promise.all(range(4).map(() => stateOf(given)));
    // The two orders would deadlock a store that locks rows in the order given.
    await Promise.all(states.map((state, n) => increment(state, n % 2 ? ["count", "x"] : ["x", "count"])));
    expect((await states[0].swap([{ name: "count" }])).entries[0].value).toBe("40");
  });
}

function uniqueRecords(test: Case): void {
  const it = (name, body) => test(name, body, { ability: "unique records" });

  it("a unique record is dropped only for the same id, type and queue", async (given) => {
    const { queue } = given;
    const transport = await connect(given);
    await transport.send(queue, [
      record(0, { id: "a", type: "JOB" }),
      once(1, "a"),
      once(-1, "a"),
      once(2, "b"),
    ]);
    await transport.send(queue, [once(-2, "a", { key: "k", delay: HOUR }), once(3, "a", { type: "OTHER" })]);
    await transport.send(queue, [record(4, { id: "a", type: "JOB" }), once(5, "a", { type: undefined })]);
    await transport.send(queue, [once(6, "b:c", { type: "a" }), once(7, "c", { type: "a:b" })]);
    await transport.send(queue, [once(8, "d", { delay: HOUR }), once(-3, "d"), once(-4, "b")]);
    await transport.send(`${queue}-other`, [once(9, "a")]);
    expect(await stored(transport, queue)).toEqual(range(9));
    expect(await stored(transport, `${queue}-other`)).toEqual([9]);
    expect(await transport.depth(queue)).toMatchObject({ waiting: 9 });
  });

  it("long ids and ids that differ only in odd characters are told apart", async (given) => {
    const transport = await connect(given);
    const ids = ["a", "A", "a ", "a\0b", "a\0c", "é🙂", `${LONG_TEXT}1`, `${LONG_TEXT}2`];
    const sent = ids.map((id, n) => once(n, id, { unique: 100 * YEAR }));
    await transport.send(given.queue, sent);
    await transport.send(given.queue, sent);
    expect(await stored(transport, given.queue)).toEqual(range(ids.length));
  });

  it("connections that send the same ids at once store each once", async (given) => {
    const transports = await Promise.all(range(4).map(() => connect(given)));
    const sent = range(200).map((n) => once(n, `id${n}`));
    await Promise.all(transports.map((one, n) => one.send(given.queue, n % 2 ? sent : sent.toReversed())));
    expect(await stored(transports[0], given.queue)).toEqual(range(200));
  });

  it("a dropped record does not hold its key, and an id outlives its message", async (given) => {
    const transport = await connect(given);
    const worker = await consume(given, transport, { onDelivery: (one) => one.settle({ kind: "done" }) });
    await transport.send(given.queue, [once(0, "a", { key: "k" })]);
    await until("it is handled", () => worker.settled.length === 1);
    await transport.send(given.queue, [once(-1, "a", { key: "k" }), once(1, "b", { key: "k" })]);
    await worker.reach(2);
    expect(worker.deliveries.map(numberOf)).toEqual([0, 1]);
  });

  it("an id is free again once the first record's time is over, however many repeats came", async (given) => {
    const transport = await connect(given);
    await transport.send(given.queue, [once(0, "a", { unique: 200.5 })]);
    await until("a repeat is stored", async () => {
      await transport.send(given.queue, [once(1, "a")]);
      return (await transport.depth(given.queue)).waiting === 2;
    });
    await transport.send(given.queue, [once(2, "a")]);
    expect(await stored(transport, given.queue)).toEqual([0, 1]);
  });
}

function inspector(test: Case): void {
  const it = (name, body, ability = "inspector") => test(name, body, { ability });

  it("browsing gives each message once, as its delivery has it, and changes nothing", async (given) => {
    const { queue } = given;
    const transport = await connect(given);
    const more = (n) => ({
      id: `id${n}`,
      type: "JOB",
      key: n % 2 ? `k${n % 5}` : null,
      headers: [["h", "v"]],
    });
    await transport.send(`${queue}-other`, [record(-1)]);
    await transport.send(
      queue,
      range(2500).map((n) => record(n, more(n))),
    );
    const messages = await browse(transport, queue);
    expect(messages.map(numberOf).sort((a, b) => a - b)).toEqual(range(2500));
    expect(new Set(messages.map(({ state }) => state))).toEqual(new Set(["waiting"]));

    const worker = await consume(given, transport, {
      share: 64,
      onDelivery: (one) => one.settle({ kind: "done" }),
    });
    await until("all are handled", () => worker.settled.length === 2500);
    const summary = (list) =>
      list.map((one) => [numberOf(one), one.nativeId, one.record.id, one.record.type].join()).sort();
    expect(summary(messages)).toEqual(summary(worker.deliveries));
    expect(await transport.inspector.queues()).toContain(queue);
    await until("nothing is listed", async () => (await browse(transport, queue)).length === 0);
  });

  it("browsing ends while a sender adds more", async (given) => {
    const transport = await connect(given);
    await transport.send(given.queue, records(3000));
    const seen = [];
    for await (const batch of transport.inspector.browse(given.queue)) {
      seen.push(...batch.map(numberOf));
      expect(seen.length).toBeLessThan(20_000);
      await transport.send(
        given.queue,
        batch.map(() => record(-1)),
      );
    }
    expect(seen.filter((n) => n >= 0).sort((a, b) => a - b)).toEqual(range(3000));
  });

  it(
    "browsing tells active, retrying, delayed and waiting messages apart",
    async (given) => {
      const transport = await connect(given);
      const start = Date.now();
      await transport.send(given.queue, [
        record(0),
        record(1, { key: "k" }),
        record(2, { delay: 2 * HOUR }),
        record(3, { key: "k" }),
      ]);
      const worker = await consume(given, transport, {
        onDelivery: (one) =>
          numberOf(one) === 1 && one.settle({ kind: "retry", delay: HOUR, progress: PROGRESS }),
      });
      await worker.reach(2);
      await until("the retry is stored", () => worker.settled.length === 1);
      const messages = (await browse(transport, given.queue)).sort((a, b) => numberOf(a) - numberOf(b));
      const hours = (dueAt) => dueAt && Math.round((dueAt - start) / HOUR);
      expect(messages.map(({ state, dueAt, progress }) => [state, hours(dueAt), progress])).toEqual([
        ["active", undefined, undefined],
        ["retrying", 1, PROGRESS],
        ["delayed", 2, undefined],
        ["waiting", undefined, undefined],
      ]);
    },
    "message states",
  );
}
