import { action, handler, listener, message, PermanentError, rules, schedule, throttle } from "postroom";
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

export const Payout = message("payout", z.object({ total: z.number() }));

export const Bank = throttle("bank", { max: 1, per: 3_600_000, localConcurrency: 2 });

export const pay = handler(Payout, { name: "pay", throttle: Bank, handle() {} });

export const tally = listener(Payout, { name: "tally", batch: { size: 500, wait: 10, handle() {} } });

export const review = action(Payout, { name: "review", handle() {} });

export const payoutRules = rules({
  group: "risk",
  type: "payout",
  rules: [{ id: "large", when: { total: { $gt: 10_000 } }, then: "review" }],
});

export const yearly = schedule(Payout, {
  name: "yearly",
  cron: "0 3 1 1 *",
  timezone: "Europe/Oslo",
  payload: { total: 1 },
});
