import type { JSX } from "preact";
import { useState } from "preact/hooks";
import type { Reason } from "../../../records/letter.js";
import type { Found } from "../../protocol.js";
import { go, linkTo } from "../address.js";
import { ErrorLine } from "../parts/error-line.js";
import { count, moment, number, span } from "../words.js";

interface Series {
  readonly reason: Reason | undefined;
  readonly error: string;
  readonly className: string;
  readonly counts: readonly number[];
}

/** A burst is drawn as one thin bar among these, not as a block that fills the chart. */
const MIN_BARS = 36;
const TIME_LABELS = 6;
/** Bars between two labels. */
const ROUND = [8, 10, 12, 14, 15, 20, 24];
const DAY = 86_400_000;

/** The class that gives a cause its colour. The smaller causes share grey. */
export function seriesClass({ causes, histogram }: Found, cause: string): string {
  if (!Object.hasOwn(histogram.byCause, cause)) return "series-rest";
  return `series-${causes.findIndex((each) => each.cause === cause)}`;
}

/** Dead letters over time, stacked by cause. A bar leads to its dead letters, as the Since and Until filters do. */
export function Chart({ found }: { found: Found }): JSX.Element {
  const { start, step, counts } = found.histogram;
  const [pointed, setPointed] = useState<number>();
  const series = seriesOf(found);
  const peak = Math.max(...counts);
  const top = ceiling(peak);
  const length = Math.max(counts.length, MIN_BARS);
  // Empty bars pad both sides, but never extend into the future.
  const after = Math.min((length - counts.length) / 2, (found.at - start) / step - counts.length);
  const before = length - counts.length - Math.max(Math.floor(after), 0);
  const buckets = Array.from({ length }, (_, at) => at - before);
  const timeOf = (bucket: number): number => start + bucket * step;
  const open = (bucket: number): void => {
    const iso = (time: number): string => new Date(time).toISOString().replace(".000", "");
    go(
      linkTo("letters", [
        ["since", iso(timeOf(bucket))],
        ["until", iso(timeOf(bucket + 1) - 1)],
      ]),
    );
  };
  const description = `${count(found.total, "dead letter")} from ${moment(start)}. The peak is ${number(peak)}, at ${moment(timeOf(counts.indexOf(peak)))}.`;
  const every = ROUND.find((bars) => bars * TIME_LABELS >= length && isRound(bars * step)) ?? 20;

  return (
    <>
      <header>
        <h2>Dead letters over time</h2>
        <p>{span(step)} a bar, in UTC</p>
      </header>
      <div class="chart" role="img" aria-label={description} onPointerLeave={() => setPointed(undefined)}>
        <div class="scale">
          {[top, top / 2, 0].map((value) => (
            <span>{number(value)}</span>
          ))}
        </div>
        <div class="bars">
          {buckets.map((bucket, at) => (
            <div
              key={bucket}
              class={counts[bucket] ? "column filled" : "column"}
              onPointerEnter={() => setPointed(bucket)}
              onClick={counts[bucket] ? () => open(bucket) : undefined}
            >
              <div class="stack" style={{ height: `${(100 * (counts[bucket] ?? 0)) / top}%` }}>
                {series.map(
                  ({ className, counts: own }) =>
                    Boolean(own[bucket]) && <span class={className} style={{ flexGrow: own[bucket] }} />,
                )}
              </div>
              {timeOf(bucket) % (every * step) === 0 && at > 1 && at < length - 2 && (
                <span class="when">{label(timeOf(bucket), step, length)}</span>
              )}
              {pointed === bucket && Boolean(counts[bucket]) && (
                <Tip
                  time={timeOf(bucket)}
                  bucket={bucket}
                  series={series}
                  side={at < length / 2 ? "right" : "left"}
                />
              )}
            </div>
          ))}
        </div>
      </div>
      <ul class="legend">
        {series.map((each) => (
          <li class={each.className} title={each.error}>
            <span>
              <ErrorLine of={each} isCause />
            </span>
          </li>
        ))}
      </ul>
    </>
  );
}

function Tip(props: { time: number; bucket: number; series: readonly Series[]; side: string }): JSX.Element {
  return (
    <div class={`tip ${props.side}`}>
      <strong>{moment(props.time)}</strong>
      {props.series
        .filter(({ counts }) => counts[props.bucket])
        .map(({ className, counts, ...cause }) => (
          <p class={className}>
            <span>
              <ErrorLine of={cause} isCause />
            </span>{" "}
            <b>{number(counts[props.bucket] ?? 0)}</b>
          </p>
        ))}
    </div>
  );
}

function seriesOf(found: Found): Series[] {
  const { byCause, counts } = found.histogram;
  const charted = found.causes
    .filter(({ cause }) => Object.hasOwn(byCause, cause))
    .map(({ cause, reason, error }) => ({
      reason,
      error,
      className: seriesClass(found, cause),
      counts: byCause[cause] ?? [],
    }));
  const others = found.causeCount - charted.length;
  if (others === 0) return charted;
  const rest = counts.map((all, at) => charted.reduce((left, each) => left - (each.counts[at] ?? 0), all));
  return [
    ...charted,
    { reason: undefined, error: count(others, "other cause"), className: "series-rest", counts: rest },
  ];
}

/** The next round number whose half is whole. */
function ceiling(peak: number): number {
  const unit = 10 ** Math.floor(Math.log10(Math.max(peak, 1)));
  return (
    [1, 1.2, 1.6, 2, 3, 4, 5, 6, 8, 10].map((n) => n * unit).find((n) => n >= peak && n % 2 === 0) ?? peak
  );
}

/** Whether `ms` is a round interval that divides a day evenly, or a whole number of days. */
function isRound(ms: number): boolean {
  return (DAY % ms === 0 && ms % 5000 === 0 && (ms < 300_000 || ms % 300_000 === 0)) || ms % DAY === 0;
}

function label(time: number, step: number, bars: number): string {
  const iso = new Date(time).toISOString();
  const day = new Date(time).toLocaleDateString("en-US", { month: "short", day: "numeric", timeZone: "UTC" });
  if (step >= DAY) return step * bars > 365 * DAY ? iso.slice(0, 10) : day;
  const clock = iso.slice(11, step < 60_000 ? 19 : 16);
  return step * bars > DAY || Date.now() - time > DAY ? `${day} ${clock}` : clock;
}
