// Ascending offsets as the gaps between them, in Elias gamma code: a gap of n binary digits is written
// as n - 1 zeros and then those digits.

/**
 * An upper bound on the bits that a gap takes. Two gaps never cost more once joined, so a list that
 * fits still does when any of its offsets are taken out.
 */
export function gapCost(gap: number): number {
  return gap < 2 ** 32 ? 2 * (32 - Math.clz32(gap)) : 2 * gap.toString(2).length;
}

/** The first gap is counted from `base - 1`. */
export function packOffsets(offsets: readonly number[], base: number): string {
  let bits = "";
  let last = base - 1;
  for (const offset of offsets) {
    const digits = (offset - last).toString(2);
    bits += digits.padStart(2 * digits.length - 1, "0");
    last = offset;
  }
  const bytes = (bits.match(/.{1,8}/g) ?? []).map((byte) => parseInt(byte.padEnd(8, "0"), 2));
  return Buffer.from(bytes).toString("base64url");
}

export function unpackOffsets(text: string, base: number): number[] {
  const bits = Array.from(Buffer.from(text, "base64url"), (byte) => byte.toString(2).padStart(8, "0")).join(
    "",
  );
  const offsets: number[] = [];
  let last = base - 1;
  for (let at = 0, one = bits.indexOf("1"); one >= 0; one = bits.indexOf("1", at)) {
    at = 2 * one - at + 1;
    offsets.push((last += parseInt(bits.slice(one, at), 2)));
  }
  return offsets;
}
