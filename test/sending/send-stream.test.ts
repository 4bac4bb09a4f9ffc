import { expect, test } from "vitest";
import { sendStream } from "../../src/sending/send-stream.js";
import { BATCH_RECORDS, Sender } from "../../src/sending/sender.js";
import { RecordRefusedError } from "../../src/transports/contract.js";

test("`sent` stops before a record that the broker refused, although later writes were stored", async () => {
  const refusedBody = String(BATCH_RECORDS + 5);
  const sender = new Sender("q", async () => ({
    admission: async () => () => undefined,
    async send(_, records) {
      const at = records.findIndex(({ body }) => body === refusedBody);
      if (at >= 0) throw Object.assign(new RecordRefusedError("No."), { refused: new Map([[at, "No."]]) });
    },
  }));
  const bodies = Array.from({ length: 3 * BATCH_RECORDS }, (_, n) => String(n));
  const sending = sendStream(bodies, { sender, toRecord: (body) => ({ body, key: null, headers: [] }) });
  await expect(sending).rejects.toMatchObject({ sent: BATCH_RECORDS });
});
