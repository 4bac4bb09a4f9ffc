import { action, handler, rules } from "postroom";
import { timeWorker, Update as UpdateType } from "./postroom.js";
import { DeliveryChecker } from "./delivery-checker.js";
import { Stopwatch } from "./stopwatch.js";
import {
  accountOf,
  CURRENCIES,
  expectCount,
  handlerOf,
  mix,
  payloadOf,
  payloads,
  type Result,
  schema,
  type Work,
} from "./workload.js";

interface Size {
  readonly rules: number;
}

const AMOUNTS = 1_000_000;

/**
 * Half of the rules are for one account each, and half for one band of amounts. Each has two more conditions,
 * so a message matches 0.75 rules on average, however many there are.
 */
function filterOf(id: number, count: number) {
  const band = AMOUNTS / (count / 2);
  const nth = id >> 1;
  const common = {
    Currency: { $in: CURRENCIES.filter((_, at) => at !== mix(id, 5) % CURRENCIES.length) },
    StatusValue: { $gte: mix(id, 6) % 1000 },
  };
  return id % 2 === 0
    ? { Account: `a-${nth}`, ...common }
    : { Amount: { $gte: nth * band, $lt: (nth + 1) * band }, ...common };
}

/** The sum of `id + 1` over every match of these messages, worked out with no rule engine. */
function expectedChecksum(numbers: Iterable<number>, count: number): number {
  let checksum = 0;
  for (const n of numbers) {
    const { Amount, Currency, StatusValue } = payloadOf(n);
    for (const id of [2 * accountOf(n, count / 2), 2 * Math.floor(Amount / (AMOUNTS / (count / 2))) + 1]) {
      const filter = filterOf(id, count);
      if (filter.Currency.$in.includes(Currency) && StatusValue >= filter.StatusValue.$gte)
        checksum += id + 1;
    }
  }
  return checksum;
}

const range = (from: number, count: number): number[] => Array.from({ length: count }, (_, at) => from + at);

export async function postroom(order: Work & Size): Promise<Result> {
  const roll = new DeliveryChecker(order);
  let checksum = 0;
  const group = range(0, order.rules).map((id) => ({
    id,
    when: filterOf(id, order.rules),
    then: "count",
    with: { weight: id + 1 },
  }));
  const handlers = [
    handler(UpdateType, { name: "record", handle: handlerOf(roll.tick) }),
    action(UpdateType, {
      name: "count",
      handle: async (_m, _ctx, params) => void (checksum += (params as { weight: number }).weight),
    }),
    rules({ group: "bench", type: UpdateType.name, rules: group }),
  ];
  const result = await timeWorker(order, handlers, roll);
  const expected = expectedChecksum(range(order.sent - order.take, order.take), order.rules);
  expectCount("The checksum of the rules that ran", checksum, expected);
  return result;
}

/** No queue at all, and the queries are compiled beforehand. */
export async function mingo({ rules: size, count }: Size & { readonly count: number }): Promise<Result> {
  const { Query } = await import("mingo");
  const queries = range(0, size).map((id) => new Query(filterOf(id, size)));
  const bodies = Array.from(payloads({ first: 0, count, accounts: size / 2 }), (m) => JSON.stringify(m));
  const match = (some: readonly string[]): number => {
    let checksum = 0;
    for (const body of some) {
      const update = schema.parse(JSON.parse(body));
      for (let id = 0; id < size; id++) if (queries[id]?.test(update)) checksum += id + 1;
    }
    return checksum;
  };
  match(bodies.slice(0, count / 5));
  const stopwatch = new Stopwatch();
  const checksum = match(bodies);
  const result = stopwatch.stop(count);
  expectCount("The checksum of the rules that matched", checksum, expectedChecksum(range(0, count), size));
  return result;
}
