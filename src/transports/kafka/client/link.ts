import type { Socket } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import type { ISocketFactory } from "kafkajs";
import Broker from "kafkajs/src/broker/index.js";
import ConnectionPool, { type Connection } from "kafkajs/src/network/connectionPool.js";
import createSocketFactory from "kafkajs/src/network/socketFactory.js";
import Encoder from "kafkajs/src/protocol/encoder.js";
import { ConfigError } from "../../../base/config-error.js";
import { ignore } from "../../../base/maybe-async.js";
import type { KafkaSettings } from "../settings.js";
import { type Address, nameOf } from "../url.js";
import { explainConnection, UnavailableError } from "./errors.js";
import { type Api, Reader, type Request, Writer } from "./wire.js";

// All that kafkajs would log at this level also arrives as an error.
const silent = { debug: ignore, info: ignore, warn: ignore, error: ignore, namespace: () => silent };

const NEVER_CONNECTED = /ECONNREFUSED|ENOTFOUND|EAI_AGAIN|UNREACH|timeout/;
const MISMATCH =
  "If it is up, check that the URL fits its listener: kafkas:// for TLS, USER:PASSWORD@ for SASL.";

/** The broker offers no version of a request that this client can use. */
export class UnsupportedVersionError extends ConfigError {}

/** One kafkajs connection to one broker. After any network failure it is permanently unusable. */
export class Link {
  readonly requestTimeout: number;
  #failure: Error | undefined;
  #hasAnswered = false;
  #staleAt = Infinity;
  #throttledUntil = 0;
  #socket: Socket | undefined;
  #connected: Promise<void> | undefined;
  readonly #name: string;
  readonly #broker: Broker;
  readonly #connection: Connection;
  /** For each request under way, how to fail it. */
  readonly #waiting = new Set<(error: Error) => void>();

  /** `throttledFor` is what is left of a quota's delay on the connection that this one replaces. */
  constructor(address: Address, settings: KafkaSettings, throttledFor = 0) {
    this.#name = nameOf(address);
    this.requestTimeout = settings.requestTimeout ?? 8000;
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
    this.#throttledUntil = throttledFor && performance.now() + throttledFor;
  }

  /** False once it is broken, or a new request would go out near the end of its login. */
  get usable(): boolean {
    return this.#failure === undefined && performance.now() + this.throttledFor < this.#staleAt;
  }

  get idle(): boolean {
    return this.#failure !== undefined || this.#waiting.size === 0;
  }

  /** Milliseconds until the broker reads from this connection again, or 0. */
  get throttledFor(): number {
    return Math.max(0, this.#throttledUntil - performance.now());
  }

  /** The time for which a quota mutes the connection does not count towards the time-out. */
  send<T>(request: Request<T>): Promise<T> {
    if (this.#failure) return Promise.reject(this.#failure);
    return new Promise<T>((resolve, reject) => {
      const ms = this.requestTimeout + (request.held ?? 0);
      const checkDeadline = (): void => {
        if (!this.#waiting.has(fail)) return;
        const left = this.#throttledUntil + ms - performance.now();
        if (this.#throttledUntil > 0 && left > 0) timer = startTimer(left);
        else this.close(`did not answer within ${ms} ms`);
      };
      // After a blocked event loop the answer may be there unread, so let the socket be read first.
      const startTimer = (after: number): NodeJS.Timeout =>
        setTimeout(() => setImmediate(checkDeadline), after);
      let timer = startTimer(ms);
      const end = (): void => {
        clearTimeout(timer);
        this.#waiting.delete(fail);
      };
      const fail = (error: Error): void => {
        end();
        reject(error);
      };
      this.#waiting.add(fail);
      this.#exchange(request).then(
        (answer) => {
          end();
          resolve(answer);
        },
        (error: unknown) => fail(this.#explain(error)),
      );
    });
  }

  close(why = "is no longer in use"): void {
    this.#break(new UnavailableError(`Kafka at ${this.#name} ${why}.`));
  }

  async #exchange<T>(request: Request<T>): Promise<T> {
    await (this.#connected ??= this.#connect());
    const { api } = request;
    const version = this.#versionOf(api);
    const flexible = version >= (api.flexibleFrom ?? Infinity);
    // The first tags are those of the header, of which kafkajs writes and reads only the older part.
    const body = new Writer(flexible).tags();
    request.write(body, version);
    const encode = (): Encoder => new Encoder(0).writeBuffer(body.tags().buffer);
    const { bytes } = await this.#connection.send({
      request: { apiName: api.name, apiKey: api.key, apiVersion: version, encode },
      response: { decode: (bytes) => ({ bytes }), parse: (decoded) => decoded },
    });
    this.#hasAnswered = true;
    const response = new Reader(bytes, flexible);
    try {
      response.tags();
      return request.read(response, version);
    } catch (error) {
      if (error instanceof RangeError) this.close(`sent a malformed ${api.name} response`);
      throw error;
    } finally {
      if (version >= api.clientThrottlesFrom) this.#throttle(response.throttleTime);
    }
  }

  /** The broker reads nothing from this connection for `ms`. kafkajs's queue holds new requests meanwhile. */
  #throttle(ms: number): void {
    if (ms <= 0) return;
    this.#throttledUntil = Math.max(this.#throttledUntil, performance.now() + ms);
    this.#connection.requestQueue.maybeThrottle(ms);
  }

  #versionOf({ name, key, versions: [lowest, highest] }: Api): number {
    const offered = this.#broker.versions[key];
    const version = Math.min(highest, offered?.maxVersion ?? -1);
    if (offered && version >= Math.max(lowest, offered.minVersion)) return version;
    const offer = offered ? `versions ${offered.minVersion} to ${offered.maxVersion}` : "no version";
    throw new UnsupportedVersionError(
      `Kafka at ${this.#name} offers ${offer} of the ${name} request, and postroom needs one of versions ` +
        `${lowest} to ${highest}. Upgrade ${version < lowest ? "the server" : "postroom"}.`,
    );
  }

  async #connect(): Promise<void> {
    try {
      // Before the login, which would run out meanwhile. The request's own timer keeps the process alive.
      if (this.throttledFor > 0) await sleep(this.throttledFor, undefined, { ref: false });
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
    // Hanging up is all that a broker does when it expects TLS or a login and gets none, or the reverse.
    const hungUp =
      explained !== error &&
      explained instanceof UnavailableError &&
      !this.#hasAnswered &&
      !NEVER_CONNECTED.test(explained.message);
    return hungUp ? new UnavailableError(`${explained.message} ${MISMATCH}`) : explained;
  }

  #break(failure: Error): void {
    this.#failure ??= failure;
    for (const fail of this.#waiting) fail(this.#failure);
    // With an error, so that kafkajs drops its own requests and timers.
    this.#socket?.destroy(failure);
    this.#connection.requestQueue.destroy();
  }

  #watched(factory: ISocketFactory): ISocketFactory {
    return (options) => {
      // kafkajs would reconnect by itself, and race with itself in doing so.
      if (this.#socket ?? this.#failure) throw new Error("Not connected");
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
