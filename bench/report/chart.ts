import { digits, type Figure, isMet, median } from "../figure.js";

const WIDTH = 880;
const TOP = 92;
const ROW = 40;
const [LEFT, RIGHT] = [350, 800];
const COLOURS = { ink: "#1f2328", faint: "#59636e", grid: "#d8dee4", met: "#1a66c2", missed: "#c2410c" };

const escape = (text: string): string => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;");

function text(x: number, y: number, content: string, style = ""): string {
  return `<text x="${x}" y="${y}"${style && ` ${style}`}>${escape(content)}</text>`;
}

function line(x1: number, y1: number, x2: number, y2: number, colour: string, width = 1): string {
  return `<line x1="${x1}" y1="${y1}" x2="${x2}" y2="${y2}" stroke="${colour}" stroke-width="${width}"/>`;
}

const dot = (x: number, y: number, colour: string): string =>
  `<circle cx="${x}" cy="${y}" r="5" fill="${colour}"/>`;
const targetMark = (x: number, y: number): string => line(x, y - 10, x, y + 10, COLOURS.ink, 2);

/** Each ratio that has a target, as a dot on a logarithmic scale: bars would have no zero to start from. */
export function chart(figures: readonly Figure[]): string {
  const rows = figures.flatMap((figure) =>
    figure.race && figure.target && "atLeast" in figure.target
      ? [{ figure, race: figure.race, target: figure.target.atLeast }]
      : [],
  );
  const all = rows.flatMap(({ figure, target }) => [...figure.values, target]);
  const [low, high] = [Math.log(Math.min(0.5, ...all) / 1.3), Math.log(Math.max(2, ...all))];
  const x = (ratio: number): number =>
    Math.round(LEFT + ((Math.log(ratio) - low) / (high - low)) * (RIGHT - LEFT));
  const bottom = TOP + rows.length * ROW;
  const faint = `fill="${COLOURS.faint}" font-size="12"`;

  const grid = [0.1, 0.5, 1, 2, 5, 10, 20, 50, 100, 200, 500, 1000]
    .filter((ratio) => x(ratio) >= LEFT && x(ratio) <= RIGHT + 40)
    .flatMap((ratio) => [
      line(x(ratio), TOP, x(ratio), bottom, ratio === 1 ? COLOURS.faint : COLOURS.grid),
      text(x(ratio), bottom + 18, `${digits(ratio)}×`, `${faint} text-anchor="middle"`),
    ]);
  const marks = rows.flatMap(({ figure, race, target }, at) => {
    const y = TOP + at * ROW + ROW / 2;
    const { values, label } = figure;
    const colour = isMet(figure) ? COLOURS.met : COLOURS.missed;
    const end = Math.max(x(Math.max(...values)), x(target));
    return [
      at % 2 ? "" : `<rect x="12" y="${y - ROW / 2}" width="${WIDTH - 24}" height="${ROW}" opacity="0.035"/>`,
      text(24, y - 3, label),
      text(
        24,
        y + 13,
        `${digits(median(race.ours))}/s beside ${race.beside}, ${digits(median(race.theirs))}/s`,
        faint,
      ),
      targetMark(x(target), y),
      line(x(Math.min(...values)), y, x(Math.max(...values)), y, colour, 3),
      dot(x(median(values)), y, colour),
      text(end + 10, y + 5, `${digits(median(values))}×`, `fill="${colour}" font-weight="bold"`),
    ];
  });
  const title = "postroom's rate, as a multiple of what it ran beside";
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${bottom + 36}" width="${WIDTH}" role="img"`,
    ` font-family="Helvetica, Arial, sans-serif" font-size="14" fill="${COLOURS.ink}">`,
    `<title>${title}</title>`,
    `<rect width="100%" height="100%" rx="8" fill="#fff"/>`,
    text(24, 38, title, `font-size="18" font-weight="bold"`),
    line(24, 64, 48, 64, COLOURS.met, 3),
    dot(36, 64, COLOURS.met),
    text(56, 68, "median, lowest and highest round", faint),
    targetMark(266, 64),
    text(276, 68, "target", faint),
    text(WIDTH - 24, 68, "logarithmic scale; further right is faster", `${faint} text-anchor="end"`),
    ...grid,
    ...marks.filter(Boolean),
    "</svg>\n",
  ].join("\n");
}
