import type { Socket } from "node:net";
import type { ISocketFactory } from "kafkajs";
import Broker from "kafkajs/src/broker/index.js";
import ConnectionPool, { type Connection } from "kafkajs/src/network/connectionPool.js";
import createSocketFactory from "kafkajs/src/network/socketFactory.js";
import Decoder from "kafkajs/src/protocol/decoder.js";
import type Encoder from "kafkajs/src/protocol/encoder.js";
import { ignore } from "../../../base/maybe-async.js";
import type { KafkaSettings } from "../settings.js";
import type { Address } from "../url.js";
import { explainConnection, UnavailableError } from "./errors.js";

/** A request that kafkajs's own form of does not serve. */
export interface Exchange<T> {
  readonly api: { readonly apiName: string; readonly apiKey: number; readonly apiVersion: number };
  readonly request: Encoder;
  readonly read: (response: Decoder) => T;
}

// All that kafkajs would log at this level also arrives as an error.
const silent = { debug: ignore, info: ignore, warn: ignore, error: ignore, namespace: () => silent };

const NEVER_CONNECTED = /ECONNREFUSED|ENOTFOUND|EAI_AGAIN|UNREACH|timeout/;
const MISMATCH =
  "If it is up, check that the URL fits its listener: kafkas:// for TLS, USER:PASSWORD@ for SASL.";

/** One kafkajs connection to one broker. After any fault of the network it is broken for good. */
export class Link {
  #fault: Error | undefined;
  #hasAnswered = false;
  #staleAt = Infinity;
  #socket: Socket | undefined;
  #connected: Promise<void> | undefined;
  readonly #name: string;
  readonly #timeout: number;
  readonly #broker: Broker;
  readonly #connection: Connection;
  /** Each request under way: its deadline, and how to fail it. */
  readonly #waiting = new Map<NodeJS.Timeout, (error: Error) => void>();

  constructor(address: Address, settings: KafkaSettings) {
    this.#name = `${address.host}:${address.port}`;
    this.#timeout = settings.requestTimeout ?? 8000;
    const connectionPool = new ConnectionPool({
      ...settings,
      host: address.host,
      port: address.port,
      clientId: settings.clientId ?? "postroom",
      connectionTimeout: settings.connectionTimeout ?? 4000,
      // kafkajs writes to this object.
      sasl: settings.sasl && { ...settings.sasl },
      socketFactory: this.#watched(settings.socketFactory ?? createSocketFactory()),
      enforceRequestTimeout: false,
      // kafkajs would log in again amid other requests, which the broker refuses. See `usable`.
      reauthenticationThreshold: -(2 ** 48),
      logger: silent,
    });
    this.#broker = new Broker({ connectionPool, logger: silent });
    this.#connection = connectionPool.pool[0];
    stopIdleTimer(this.#connection);
  }

  /** False once it is broken, or its login is about to run out. Requests under way still end. */
  get usable(): boolean {
    return this.#fault === undefined && performance.now() < this.#staleAt;
  }

  get idle(): boolean {
    return this.#fault !== undefined || this.#waiting.size === 0;
  }

  /** `patience` is added to the time-out, for a request that the broker holds on purpose. */
  call<T>(request: (broker: Broker) => Promise<T>, patience = 0): Promise<T> {
    if (this.#fault) return Promise.reject(this.#fault);
    return new Promise<T>((resolve, reject) => {
      const ms = this.#timeout + patience;
      const giveUp = (): void => {
        if (this.#waiting.has(timer)) this.close(`did not answer within ${ms} ms`);
      };
      // After a blocked event loop the answer may be there unread, so look once more.
      const timer = setTimeout(() => setImmediate(giveUp), ms);
      this.#waiting.set(timer, reject);
      (this.#connected ??= this.#connect())
        .then(() => request(this.#broker))
        .then(
          (answer) => {
            this.#hasAnswered = true;
            resolve(answer);
          },
          (error: unknown) => reject(this.#explain(error)),
        )
        .finally(() => {
          clearTimeout(timer);
          this.#waiting.delete(timer);
        })
        .catch(ignore);
    });
  }

  exchange<T>({ api, request, read }: Exchange<T>, patience = 0): Promise<T> {
    const exchange = {
      request: { ...api, encode: () => request },
      response: {
        decode: (bytes: Buffer) => ({ value: read(new Decoder(bytes)) }),
        parse: ({ value }: { value: T }) => value,
      },
    };
    return this.call(() => this.#connection.send(exchange) as Promise<T>, patience);
  }

  close(why = "is no longer in use"): void {
    this.#break(new UnavailableError(`Kafka at ${this.#name} ${why}.`));
  }

  async #connect(): Promise<void> {
    try {
      const start = performance.now();
      await this.#broker.connect();
      const lifetime = Number(this.#connection.sessionLifetime.toString());
      if (lifetime > 0) this.#staleAt = start + lifetime * 0.75;
    } catch (error) {
      this.#break(this.#explain(error));
      throw error;
    }
  }

  #explain(error: unknown): Error {
    const explained = explainConnection(error, this.#name) as Error;
    // This is all that a broker does when it expects TLS or a login and gets none, or the reverse.
    const hungUp =
      explained instanceof UnavailableError && !this.#hasAnswered && !NEVER_CONNECTED.test(explained.message);
    return hungUp ? new UnavailableError(`${explained.message} ${MISMATCH}`) : explained;
  }

  #break(fault: Error): void {
    this.#fault ??= fault;
    for (const [timer, reject] of this.#waiting) {
      clearTimeout(timer);
      reject(this.#fault);
    }
    // With an error, so that kafkajs drops its own requests and timers.
    this.#socket?.destroy(fault);
  }

  #watched(factory: ISocketFactory): ISocketFactory {
    return (options) => {
      // kafkajs would reconnect by itself, and race with itself in doing so.
      if (this.#socket ?? this.#fault) throw new Error("Not connected");
      const socket = (this.#socket = factory(options));
      // The timer of a request keeps the process alive; an idle connection does not.
      socket.setNoDelay(true).unref();
      // A turn later: a broker that refuses a login says why, and hangs up at once.
      return socket.once("close", () => setImmediate(() => this.close("closed the connection")));
    };
  }
}

/** kafkajs re-arms this timer for ever with a negative delay, which burns CPU and warns on Node 24. */
function stopIdleTimer({ requestQueue }: Connection): void {
  const schedule = requestQueue.scheduleCheckPendingRequests.bind(requestQueue);
  requestQueue.scheduleCheckPendingRequests = () => {
    if (requestQueue.pending.length > 0) schedule();
  };
}
