import { z } from "zod";
import { checkDecoded } from "../../src/decode/check-payload.js";
import { Decoder } from "../../src/decode/decoder.js";
import { Refusal } from "../../src/decode/refusal.js";
import { DEFAULT_LIMITS } from "../../src/decode/settings.js";
import { message } from "../../src/define/message.js";

export const UiUpdate = message(
  "UI_UPDATE",
  z.object({ TransactionId: z.string(), StatusValue: z.number() }),
  {
    aliases: ["Acme.Billing.UiUpdate", "com.acme.UiUpdate"],
  },
);
export const OrderPlaced = message(
  "order.placed",
  z.object({ OrderId: z.coerce.bigint(), Price: z.string() }),
  {
    exact: ["Price"],
  },
);
export const Anything = message("anything", z.unknown());

export const UPDATE = { TransactionId: "t-1", StatusValue: 12.5 };
export const UPDATE_JSON = JSON.stringify(UPDATE);

/**
 * What a worker makes of a record: `{ type, payload, id }`, or the Refusal. Any other throw fails the test.
 * A body that is not text or bytes is written as JSON.
 */
export async function read({ body, headers = {}, ...rest }, options = {}) {
  const { types = [UiUpdate, OrderPlaced, Anything], queue = "default", limits, envelope } = options;
  const decoder = new Decoder(types, { limits: { ...DEFAULT_LIMITS, ...limits }, envelope });
  const isBytes = body === null || typeof body === "string" || body instanceof Uint8Array;
  const record = {
    body: isBytes ? body : JSON.stringify(body),
    key: null,
    headers: Array.isArray(headers) ? headers : Object.entries(headers),
    ...rest,
  };
  try {
    const decoded = await decoder.decode(record, queue);
    return { type: decoded.type.name, payload: await checkDecoded(decoded), id: decoded.id };
  } catch (thrown) {
    if (thrown instanceof Refusal) return thrown;
    throw thrown;
  }
}

/** The same for a bare payload of one type. */
export const readAs = (type, body, options = {}) =>
  read({ type: type.name, body }, { types: [type], ...options });
