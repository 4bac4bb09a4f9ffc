const [SECOND, MINUTE, HOUR, DAY] = [1000, 60_000, 3_600_000, 86_400_000];

const UNITS: readonly (readonly [RegExp, number])[] = [
  [/^(?:ms|milliseconds?)$/, 1],
  [/^(?:s|secs?|seconds?)$/, SECOND],
  [/^(?:m|mins?|minutes?)$/, MINUTE],
  [/^(?:h|hrs?|hours?)$/, HOUR],
  [/^(?:d|days?)$/, DAY],
  [/^(?:w|weeks?)$/, 7 * DAY],
];

// Units are in lower case, because "1M" may mean a month.
const PART = /(\d{1,3}(?:,\d{3})+|\d+(?:\.\d+)?) ?([a-z]+) ?/gy;

const AMOUNT = String.raw`(\d+(?:[.,]\d+)?)`;
/** ISO 8601 without years and months, which have no fixed length. */
const ISO = new RegExp(
  `^P(?=.)(?:${AMOUNT}W)?(?:${AMOUNT}D)?(?:T(?=.)(?:${AMOUNT}H)?(?:${AMOUNT}M)?(?:${AMOUNT}S)?)?$`,
);

/** The milliseconds in text such as "500ms", "1h30m", "3 min 5 s" or "PT90S"; undefined for any other text. */
export function parseDuration(text: string): number | undefined {
  const iso = ISO.exec(text);
  if (iso) {
    return [7 * DAY, DAY, HOUR, MINUTE, SECOND].reduce(
      (sum, unit, at) => sum + Number(iso[at + 1]?.replace(",", ".") ?? 0) * unit,
      0,
    );
  }
  let [sum, read] = [0, 0];
  for (const [part, amount = "", name = ""] of text.matchAll(PART)) {
    const unit = UNITS.find(([names]) => names.test(name))?.[1];
    if (unit === undefined) return undefined;
    sum += Number(amount.replaceAll(",", "")) * unit;
    read += part.length;
  }
  return read > 0 && read === text.length ? sum : undefined;
}
