const UNITS = { ms: 1, s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000, w: 604_800_000 };
const PART = /(\d+(?:\.\d+)?)(ms|[smhdw])/g;

/** The milliseconds in text such as "500ms", "30s" or "1h30m"; undefined for any other text. */
export function parseDuration(text: string): number | undefined {
  if (text === "" || text.replace(PART, "") !== "") return undefined;
  const parts = Array.from(
    text.matchAll(PART),
    ([, n, unit]) => Number(n) * UNITS[unit as keyof typeof UNITS],
  );
  return parts.reduce((sum, part) => sum + part, 0);
}
