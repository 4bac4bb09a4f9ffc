import { handler, listener, message, PermanentError } from "postroom";
import { z } from "zod";

export const MARKUP = '<img src="x" id="markup"><b>bold</b>';

export const Payment = message(
  "payment",
  z.object({
    amount: z.number(),
    currency: z.enum(["EUR", "USD"]),
    card: z.string(),
    refuse: z.string().optional(),
  }),
  { redact: ["card"] },
);

export const charge = handler(Payment, {
  name: "charge",
  handle({ refuse }) {
    if (refuse !== undefined) throw new PermanentError(refuse);
  },
});

export const audit = listener(Payment, { name: "audit", handle() {} });

export const Marked = message(MARKUP, z.unknown());

export const refuseMarked = handler(Marked, {
  name: "refuse-marked",
  handle() {
    throw new PermanentError(`Refused ${MARKUP}`);
  },
});
