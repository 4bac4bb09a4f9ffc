import { fileURLToPath } from "node:url";

export const HANDLERS = fileURLToPath(new URL("handlers", import.meta.url));

/** No two share a key or an id. One in 1,000 is invalid, and one in 1,000 has a type of its own. */
export function* load(count: number) {
  for (let n = 0; n < count; n++) {
    const type = n % 1000 === 999 ? `UNKNOWN_${n}` : "LOAD";
    const body = JSON.stringify({ n: n % 1000 === 500 ? null : n, text: String(n).padStart(200, "x") });
    yield { type, id: `id-${n}`, key: `key-${n}`, body };
  }
}
