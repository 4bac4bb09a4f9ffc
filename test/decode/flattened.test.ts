import { expect, test } from "vitest";
import { maskPayload } from "../../src/decode/mask.js";

test.each([
  ['{"card":"4111111111111111"}', "card.number", '{"card":"[redacted]"}'],
  ['{"card":4111111111111111}', "card.number", '{"card":"[redacted]"}'],
  ['{"cards":["4111"],"n":1}', "cards.*.number", '{"cards":["[redacted]"],"n":1}'],
  ['{"card":null}', "card.number", '{"card":null}'],
  ['{"card":{"brand":"visa"}}', "card.number", '{"card":{"brand":"visa"}}'],
  ['{"name":"x"}', "*.number", '{"name":"x"}'],
])("a bare value where %s should have the object around %s", (text, path, masked) => {
  expect(maskPayload(text, [path]).text).toBe(masked);
});
