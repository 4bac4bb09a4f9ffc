import { handler } from "postroom";
import { enter } from "./ledger.js";
import { ReviewRequested } from "./messages.js";

export const openReview = handler(ReviewRequested, {
  name: "open-review",
  handle: (m, ctx) => enter(ctx, m),
});
