import type { SchemaPart } from "./part.js";

/**
 * `destination` is empty for the dead letters of a PostgreSQL queue, and otherwise names the broker that
 * refused an outbox row. `hash` stands for destination, queue and id, since an id can be too long for an index.
 */
export const LETTERS: SchemaPart = {
  name: "letters",
  steps: [
    (schema) => `
CREATE TABLE ${schema}.letters (
  position bigint GENERATED ALWAYS AS IDENTITY,
  hash uuid NOT NULL UNIQUE,
  destination text COLLATE "C" NOT NULL,
  queue text COLLATE "C" NOT NULL,
  id bytea NOT NULL,
  json bytea NOT NULL,
  PRIMARY KEY (destination, queue, position)
);`,
  ],
};

/**
 * Stores the dead letters that are not there yet. The five arguments after the queue are those of
 * `letterValues`.
 */
export function insertLetters(schema: string, ...[destination, queue, ...rest]: readonly string[]): string {
  const [bytes = "", hashes = "", starts = "", idSizes = "", jsonSizes = ""] = rest;
  return `INSERT INTO ${schema}.letters (hash, destination, queue, id, json)
    SELECT l.hash, ${destination ?? ""}, ${queue ?? ""}, substr(${bytes}, l.start, l.id_size),
      substr(${bytes}, l.start + l.id_size, l.json_size)
    FROM unnest(${hashes}, ${starts}, ${idSizes}, ${jsonSizes}) AS l (hash, start, id_size, json_size)
    ON CONFLICT DO NOTHING`;
}
