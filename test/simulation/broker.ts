import { LocalState } from "../../src/throttles/store.js";
import type { Transport } from "../../src/transports/contract.js";
import type { Clock } from "./clock.js";
import { LEASE } from "./scenario.js";

const stored = (value) => (value === undefined ? undefined : JSON.parse(JSON.stringify(value)));

/** A broker in memory that keeps the transport contract, and remembers every delivery. */
export class Broker {
  /** In the order sent. Each has its `deliveries`, and an `end` once it is done or dead. */
  readonly messages = [];
  readonly outageUntil = { sends: 0, state: 0 };
  /** Breaches of the contract by a worker. */
  readonly problems: string[] = [];
  readonly #consumers = new Set();
  readonly #spaces = new Map<string, LocalState>();
  #isClaimDue = false;

  constructor(
    readonly clock: Clock,
    readonly latency: number,
  ) {}

  add(queue: string, record) {
    const message = { queue, record, sentAt: this.clock.now, dueAt: 0, deliveries: [], held: undefined };
    this.messages.push(message);
    this.#claimSoon();
    return message;
  }

  async send(addressed) {
    await this.clock.sleep(this.latency);
    if (this.clock.now < this.outageUntil.sends) throw new Error("The broker is full.");
    for (const { queue, record } of addressed) this.add(queue, record);
  }

  /** Takes a message from its worker, as when its lease has run out. */
  takeOver(message) {
    const { held } = message;
    held.isLost = message.isInterrupted = true;
    this.#release(message, 0);
    held.consumer.receiver.lost(held.delivery);
  }

  /** `worker` is noted on each of its deliveries. */
  transport(worker): Transport {
    return {
      consume: async (queue, receiver) => this.#consume(worker, queue, receiver),
      state: (space) => {
        const state = this.#spaces.get(space) ?? new LocalState();
        this.#spaces.set(space, state);
        const swap = async (changes) => {
          await this.clock.sleep(this.latency / 2);
          if (this.clock.now < this.outageUntil.state) throw new Error("The store is away.");
          const reply = await state.swap(changes);
          await this.clock.sleep(this.latency / 2);
          return reply;
        };
        return { swap, list: () => state.list() };
      },
      depth: async () => ({ waiting: 0 }),
    };
  }

  #consume(worker, queue, receiver) {
    const consumer = { worker, queue, receiver, held: new Set(), renewedAt: this.clock.now };
    const renew = () => {
      const silence = this.clock.now - consumer.renewedAt;
      if (silence > LEASE && consumer.held.size > 0) this.problems.push("a healthy worker lost its leases");
      consumer.renewedAt = this.clock.now;
    };
    const renewal = this.clock.after(LEASE / 4, renew, LEASE / 4);
    this.#consumers.add(consumer);
    receiver.onRoom(() => this.#claimSoon());
    this.#claimSoon();
    return {
      drained: async () => this.messages.every((message) => message.queue !== queue || message.end),
      close: async () => {
        if ([...consumer.held].some(({ held }) => !held.settlement))
          this.problems.push("a consumer was closed with a delivery that had no settlement");
        while (consumer.held.size > 0) await this.clock.sleep(this.latency);
        this.clock.clear(renewal);
        this.#consumers.delete(consumer);
      },
    };
  }

  #claimSoon() {
    if (this.#isClaimDue) return;
    this.#isClaimDue = true;
    void this.clock.sleep(this.latency).then(() => {
      this.#isClaimDue = false;
      for (const consumer of this.#consumers) this.#claim(consumer);
    });
  }

  #claim(consumer) {
    const { queue, receiver, held } = consumer;
    const keysAhead = new Set();
    for (const message of this.messages) {
      if (receiver.stopping.aborted || held.size - receiver.parked >= 2 * receiver.share) return;
      if (message.end || message.queue !== queue || keysAhead.has(message.record.key)) continue;
      if (message.record.key !== null) keysAhead.add(message.record.key);
      if (!message.held && message.dueAt <= this.clock.now) this.#deliver(consumer, message);
    }
  }

  #deliver(consumer, message) {
    const held = { consumer, worker: consumer.worker, isLost: false, settlement: undefined };
    const source = `${message.queue}/${this.messages.indexOf(message)}`;
    held.delivery = {
      record: message.record,
      source,
      nativeId: source,
      progress: stored(message.progress),
      interrupted: message.isInterrupted === true,
      checkpoint: async (progress) => {
        await this.clock.sleep(this.latency);
        if (held.isLost) throw new Error("The delivery is lost.");
        message.progress = stored(progress);
      },
      settle: (settlement) => {
        if (held.settlement) this.problems.push(`${message.record.id} was settled twice`);
        Object.assign(held, { settlement, settledAt: this.clock.now });
        void this.clock.sleep(this.latency).then(() => held.isLost || this.#apply(message, settlement));
      },
    };
    message.held = held;
    message.deliveries.push(held);
    consumer.held.add(message);
    consumer.receiver.deliver(held.delivery);
  }

  #apply(message, settlement) {
    const { consumer, delivery } = message.held;
    message.isInterrupted = false;
    if (settlement.kind === "retry") message.progress = stored(settlement.progress);
    else message.end = settlement;
    this.#release(message, settlement.delay ?? 0);
    consumer.receiver.settled(delivery, settlement);
  }

  #release(message, delay: number) {
    message.held.consumer.held.delete(message);
    message.held = undefined;
    message.dueAt = this.clock.now + delay;
    if (delay > 0) this.clock.after(delay, () => this.#claimSoon()).unref();
    this.#claimSoon();
  }
}
