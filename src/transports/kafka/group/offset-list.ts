// Ascending offsets as the gaps between them, in Elias gamma code: a gap of n binary digits is written
// as n - 1 zeros and then those digits.

function digitsOf(gap: number): number {
  return gap < 2 ** 32 ? 32 - Math.clz32(gap) : gap.toString(2).length;
}

/**
 * An upper bound on the bits that a gap takes. Two gaps never cost more once joined, so a list that
 * fits still does when any of its offsets are taken out.
 */
export function gapCost(gap: number): number {
  return 2 * digitsOf(gap);
}

/** The first gap is counted from `base - 1`. */
export function packOffsets(offsets: readonly number[], base: number): string {
  const bytes: number[] = [];
  let bits = 0;
  const write = (bit: number): void => {
    if (bits % 8 === 0) bytes.push(0);
    bytes[bits >> 3] = (bytes[bits >> 3] ?? 0) | (bit << (7 - (bits++ % 8)));
  };
  let last = base - 1;
  for (const offset of offsets) {
    const gap = offset - last;
    const digits = digitsOf(gap);
    for (let zeros = 1; zeros < digits; zeros++) write(0);
    for (let digit = digits - 1; digit >= 0; digit--)
      write(digit < 31 ? (gap >> digit) & 1 : Math.floor(gap / 2 ** digit) % 2);
    last = offset;
  }
  return Buffer.from(bytes).toString("base64url");
}

/** Damaged text gives offsets that the caller must check, since they may be of any size. */
export function unpackOffsets(text: string, base: number): number[] {
  const bytes = Buffer.from(text, "base64url");
  const bitAt = (at: number): number => ((bytes[at >> 3] ?? 0) >> (7 - (at % 8))) & 1;
  const offsets: number[] = [];
  let last = base - 1;
  for (let at = 0, zeros = 0; at < bytes.length * 8;) {
    if (bitAt(at++) === 0) {
      zeros++;
      continue;
    }
    let gap = 1;
    for (; zeros > 0; zeros--) gap = 2 * gap + bitAt(at++);
    offsets.push((last += gap));
  }
  return offsets;
}
