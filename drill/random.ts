import { createHash } from "node:crypto";

export interface Random {
  /** A whole number from `least` to `most`. */
  between(least: number, most: number): number;
}

/** Each `stream` of a seed is independent, so a rejected send does not change the schedule of failures. */
export function seeded(seed: number, stream: string): Random {
  let drawn = 0;
  return {
    between(least, most) {
      const bits = createHash("sha256").update(`${seed} ${stream} ${drawn++}`).digest().readUInt32BE();
      return least + (bits % (most - least + 1));
    },
  };
}
