import type { Mechanism, OauthbearerProviderResponse, SASLOptions } from "kafkajs";
import oauthBearer from "kafkajs/src/protocol/sasl/oauthBearer/index.js";
import { ConfigError } from "../../../base/config-error.js";
import { errorMessage } from "../../../base/describe-error.js";
import { hidePasswords } from "../../../base/secrets.js";
import { UnavailableError } from "./errors.js";

type Sasl = SASLOptions | Mechanism;
type OAuth = Extract<SASLOptions, { mechanism: "oauthbearer" }>;
type Provider = Mechanism["authenticationProvider"];

/** A provider that caches its token may give it out for a moment after it has expired. */
const REFUSAL_GRACE = 30_000;

/**
 * Makes logins survive a failure of the user's own code, such as a token service that is down. Only a refusal
 * by the broker is final.
 */
export function resilientLogin(sasl: Sasl | undefined): Sasl | undefined {
  if (!sasl) return undefined;
  if ("authenticationProvider" in sasl) {
    return { ...sasl, authenticationProvider: retriable(sasl.authenticationProvider) };
  }
  if (!("oauthBearerProvider" in sasl)) return sasl;
  return { mechanism: sasl.mechanism, authenticationProvider: oauthLogin(sasl) };
}

function retriable(provider: Provider): Provider {
  return (args) => ({
    async authenticate() {
      let fromBroker: Error | undefined;
      const saslAuthenticate: typeof args.saslAuthenticate = (exchange) =>
        args.saslAuthenticate(exchange).catch((error: unknown) => {
          throw (fromBroker = error as Error);
        });
      try {
        await provider({ ...args, saslAuthenticate }).authenticate();
      } catch (error) {
        throw fromBroker ?? providerFailed("authenticationProvider", error);
      }
    },
  });
}

/** As in Java's client, the last token serves for as long as no new one can be had. */
function oauthLogin(sasl: OAuth): Provider {
  let lastAccepted: OauthbearerProviderResponse | undefined;
  let refusedSince: number | undefined;
  return ({ host, port, saslAuthenticate }) => ({
    async authenticate() {
      let failure: UnavailableError | undefined;
      const token = await fetchToken(sasl).catch((error: unknown) => {
        failure = providerFailed("oauthBearerProvider", error);
        if (!lastAccepted) throw failure;
        return lastAccepted;
      });
      // A broker refuses a token with a challenge and no error code (RFC 7628), which kafkajs does not read.
      const challenge = await saslAuthenticate({
        request: await oauthBearer.request(sasl, token),
        response: { decode: (bytes) => bytes, parse: (bytes) => bytes.toString("utf8", 4) },
      });
      if (!challenge) {
        [lastAccepted, refusedSince] = [token, undefined];
        return;
      }
      if (failure) throw failure;
      const refusal = `Kafka at ${host}:${port} refused the login (${challenge}). Check the token that oauthBearerProvider returns.`;
      const mayPass =
        lastAccepted && performance.now() - (refusedSince ??= performance.now()) < REFUSAL_GRACE;
      throw mayPass ? new UnavailableError(refusal) : new ConfigError(refusal);
    },
  });
}

async function fetchToken(sasl: OAuth): Promise<OauthbearerProviderResponse> {
  const token = (await sasl.oauthBearerProvider()) as Partial<OauthbearerProviderResponse> | undefined;
  if (typeof token?.value !== "string") throw new Error("it returned no { value }");
  return { ...token, value: token.value };
}

function providerFailed(option: string, error: unknown): UnavailableError {
  return new UnavailableError(
    `The login to Kafka has to wait, because kafka.sasl.${option} failed (${hidePasswords(errorMessage(error))}).`,
  );
}
