import { type Figure, race } from "../figure.js";
import type { Lab } from "../lab.js";
import type { Result } from "../sides/workload.js";
import { type Contender, contender, draining } from "./draining.js";

const ROUNDS = 3;

export async function kafka(lab: Lab): Promise<Figure[]> {
  const postroom = contender(lab, "postroom");
  const kafkajs: Contender = { ...postroom, work: (order) => lab.run("kafkajs", "work", order) };
  const eachBatch: Contender = {
    ...postroom,
    work: (order) => lab.run("kafkajs", "work", { ...order, inBatches: true }),
  };
  const platformatic: Contender = { ...postroom, work: (order) => lab.run("platformatic", "work", order) };
  const load = { backlog: 250_000, keys: 1000, concurrency: 256 };
  const sends = { ...(await lab.place("kafka")), first: 0, count: lab.size(5000) };
  const trials = {
    eachBatch: draining(lab, "kafka", eachBatch, load),
    ours: draining(lab, "kafka", postroom, load),
    platformatic: draining(lab, "kafka", platformatic, load),
    theirs: draining(lab, "kafka", kafkajs, load),
    slow: draining(lab, "kafka", postroom, { ...load, backlog: 40_000, delay: 5 }),
    theirsSlow: draining(lab, "kafka", kafkajs, { ...load, backlog: 1000, delay: 5 }),
    sends: () => lab.run("postroom", "sendSideBySide", sends),
    theirSends: () => lab.run("kafkajs", "sendSideBySide", sends),
  };
  // A broker that has just started is slow, until its compiler has seen each kind of request.
  for (const warmUp of [trials.sends, trials.theirSends, trials.slow]) await warmUp();
  const results = await lab.interleave(ROUNDS, trials);
  const bothWays = (peer: string, theirs: Result[]): Figure[] => [
    race("Kafka, 1,000 keys, empty handler", results.ours, peer, theirs, 1.1),
    race("Kafka, the same with the join", fromStart(results.ours), peer, fromStart(theirs), 1.1),
  ];
  return [
    race("Kafka, 1,000 keys, empty handler", results.ours, "kafkajs eachMessage", results.theirs, 1),
    ...bothWays("kafkajs eachBatch", results.eachBatch),
    ...bothWays("@platformatic/kafka", results.platformatic),
    race("Kafka, 1,000 keys, 5 ms handler", results.slow, "kafkajs eachMessage", results.theirsSlow, 30),
    race("Kafka, 5,000 single sends side by side", results.sends, "kafkajs send", results.theirSends, 5),
  ];
}

function fromStart(results: readonly Result[]): Result[] {
  return results.map((result) => ({ ...result, rate: result.rateFromStart ?? NaN }));
}
