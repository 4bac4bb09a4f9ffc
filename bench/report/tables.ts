import { digits, type Figure, isMet, median, spread, targetText } from "../figure.js";
import { TRANSPORTS } from "../lab.js";

const TITLES = { sqlite: "SQLite", postgres: "PostgreSQL", bullmq: "BullMQ", kafka: "Kafka" };

function table(head: readonly string[], rows: readonly (readonly string[])[]): string {
  if (rows.length === 0) return "Not measured on this machine.";
  return [head, head.map(() => "---"), ...rows].map((cells) => `| ${cells.join(" | ")} |`).join("\n");
}

const judged = (figure: Figure): string => spread(figure) + (isMet(figure) ? "" : ", **missed**");

export function peerTable(figures: readonly Figure[]): string {
  const rows = figures.map((figure) => {
    const { beside = "", ours = [], theirs = [] } = figure.race ?? {};
    return [
      figure.label,
      digits(median(ours)),
      beside,
      digits(median(theirs)),
      judged(figure),
      targetText(figure),
    ];
  });
  return table(["Work", "A second", "Beside", "A second", "Ratio", "Target"], rows);
}

/** For a part that has neither a peer nor a transport. */
export function figureTable(figures: readonly Figure[]): string {
  const rows = figures.map((figure) => [figure.label, judged(figure), targetText(figure)]);
  return table(["", "Measured", "Target"], rows);
}

/** A row for each figure of a part, and a column for each transport. */
export function transportTable(name: string, parts: Readonly<Record<string, readonly Figure[]>>): string {
  const columns = TRANSPORTS.map((transport) => parts[`${name}:${transport}`]);
  const model = columns.find(Boolean) ?? [];
  const hasTargets = columns.some((column) => column?.some(({ target }) => target));
  const rows = model.map((figure) => {
    const cells = columns.map((column) => column?.find(({ label }) => label === figure.label));
    const last = hasTargets ? [targetOf(cells)] : [];
    return [figure.label, ...cells.map((cell) => (cell ? judged(cell) : "not measured")), ...last];
  });
  return table(
    ["", ...TRANSPORTS.map((transport) => TITLES[transport]), ...(hasTargets ? ["Target"] : [])],
    rows,
  );
}

/** A target that not every transport has is shown with the names of those that do. */
function targetOf(cells: readonly (Figure | undefined)[]): string {
  const texts = cells.map((cell) => cell && targetText(cell));
  const distinct = [...new Set(texts)].filter((text) => text !== undefined);
  if (distinct.length === 1) return distinct[0] ?? "";
  const names = (text: string): string =>
    TRANSPORTS.flatMap((transport, at) => (texts[at] === text ? TITLES[transport] : [])).join(", ");
  return distinct.flatMap((text) => (text ? `${text} on ${names(text)}` : [])).join("; ");
}
