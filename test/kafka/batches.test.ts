import fc from "fast-check";
import { expect, it } from "vitest";
import { readBatches } from "../../src/transports/kafka/client/read-batches.js";
import { signBatch, writeBatch } from "../../src/transports/kafka/client/write-batch.js";

it("reads each record's own headers, however like those of the record before", async () => {
  // "é" has the code E9, and as many bytes as "ab" has letters.
  const names = ["", "a", "ab", "bb", "é", "Ã©"];
  const value = fc.constantFrom(...names, null, Buffer.from([0xe9]), Buffer.from([0x61, 0xff]));
  const headers = fc.array(fc.tuple(fc.constantFrom(...names), value), { maxLength: 3 });
  const written = fc.sample(headers, { seed: 1, numRuns: 5000 });
  const records = written.map((each) => ({ key: null, body: "{}", headers: each }));
  const bytes = signBatch(writeBatch(records, 0, { count: Infinity, bytes: Infinity }), {
    id: 1n,
    epoch: 0,
    sequence: 0,
  });

  const read = [];
  const from = { topic: "t", index: 0, offset: 0 };
  for await (const batch of readBatches({
    from,
    bytes,
    aborted: [],
    end: records.length,
    error: undefined,
  })) {
    for (const record of batch.records) read.push(record.headers);
  }
  expect(read).toEqual(written);
});
