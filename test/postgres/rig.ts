import { freshSchema, sql } from "../brokers/postgres.js";

export const SHARED_URL = process.env.POSTROOM_TEST_POSTGRES_URL;

/** A schema that nobody has used, on the shared server unless `base` names another. */
export function place(cleanUp, base = SHARED_URL) {
  const { url, schema, drop } = freshSchema(base);
  if (base === SHARED_URL) cleanUp(drop);
  return { url, schema, queue: "jobs", sql: (text, values = []) => sql(base, text, values) };
}

/** `url` with other parts, such as `{ port }` or `{ username, password }`. */
export const changed = (url: string, parts) => Object.assign(new URL(url), parts).href;
