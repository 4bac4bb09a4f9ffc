import type { JSX } from "preact";
import { useEffect } from "preact/hooks";
import type { CauseSummary } from "../../../dead-letters/summary.js";
import type { Found } from "../../protocol.js";
import { ActionButtons } from "../actions/action.js";
import { linkTo } from "../address.js";
import { useApp, useSearch } from "../context.js";
import { Command } from "../parts/command.js";
import { ErrorLine } from "../parts/error-line.js";
import { QueueHeading } from "../parts/queue-heading.js";
import { Empty, Problem, Skeleton } from "../parts/states.js";
import { Ago, ReasonTag } from "../parts/tags.js";
import { count, number, REASONS, some } from "../words.js";
import { Chart, seriesClass } from "./chart.js";
import { Queues } from "./queues.js";

/** A scan that took longer than this is repeated only when the user asks. */
const CHEAP_MS = 500;

export function Overview(): JSX.Element {
  const { isActing, refresh } = useApp();
  const { data: found, failure, isStale } = useSearch([]);
  const isLive = found !== undefined && found.tookMs < CHEAP_MS;
  useEffect(() => {
    if (isStale && isLive && !isActing) refresh();
  }, [isStale, isActing]);

  return (
    <>
      <QueueHeading
        title={
          found?.total
            ? `${count(found.total, "dead letter")}, ${count(found.causeCount, "cause")}`
            : "Overview"
        }
        isStale={isStale && !isLive}
      >
        {found !== undefined && found.total > 0 && <ActionButtons selection={[]} found={found} />}
      </QueueHeading>

      <div class="overview">
        <Queues />
        <section class="card history">
          {failure ? (
            <Problem failure={failure} retry={refresh} />
          ) : found === undefined ? (
            <Skeleton rows={5} />
          ) : found.total === 0 ? (
            <Empty icon="check" tone="good" title="No dead letters">
              <p>A message that cannot be handled will show up here, with the reason.</p>
            </Empty>
          ) : (
            <Chart found={found} />
          )}
        </section>
      </div>
      {found !== undefined && found.total > 0 && <Causes found={found} />}
    </>
  );
}

function Causes({ found }: { found: Found }): JSX.Element {
  const hidden = found.causeCount - found.causes.length;
  return (
    <section class="card">
      <header>
        <h2>Causes</h2>
        <p>Dead letters that failed the same way, largest first</p>
      </header>
      <ol class="causes">
        {found.causes.map((cause) => (
          <Cause key={cause.cause} summary={cause} found={found} />
        ))}
      </ol>
      <footer>
        {hidden > 0 && <p>{count(hidden, "smaller cause")} left out. This lists all:</p>}
        <Command words="dlq summary" />
      </footer>
    </section>
  );
}

function Cause({ summary, found }: { summary: CauseSummary; found: Found }): JSX.Element {
  const { cause, reason, types, step, error, lastAt, variants } = summary;
  const selection = [["cause", cause]] as const;
  return (
    <li class={`row ${seriesClass(found, cause)}`}>
      <div class="share">
        <strong>{number(summary.count)}</strong>
        <span class="bar">
          <span style={{ width: `${(100 * summary.count) / (found.causes[0]?.count ?? 1)}%` }} />
        </span>
      </div>
      <div class="what">
        <a class="row-link" data-row href={linkTo("letters", selection)} title={error}>
          <ErrorLine of={summary} isCause />
        </a>
        <p class="details">
          <ReasonTag reason={reason} />
          <span>
            {REASONS[reason].means}
            {step !== null && (
              <>
                : <code>{step}</code>
              </>
            )}
          </span>
          {types.length > 0 && <code title={some(types, 30)}>{some(types, 1)}</code>}
          <span>
            last <Ago at={lastAt} />
          </span>
          <span>
            cause <code>{cause}</code>
          </span>
        </p>
        {variants.length > 1 && (
          <ul class="variants" aria-label="The most common error messages">
            {variants.map((variant) => (
              <li>
                <b>{number(variant.count)}</b>
                {/* An ellipsis stands for words that differ, which a search cannot express. */}
                <a
                  href={linkTo(
                    "letters",
                    variant.text.includes("…") ? selection : [...selection, ["grep", variant.text]],
                  )}
                  title={variant.text}
                >
                  <ErrorLine of={{ reason, error: variant.text }} />
                </a>
              </li>
            ))}
          </ul>
        )}
      </div>
      <ActionButtons selection={selection} compactFor={`cause ${cause}`} />
    </li>
  );
}
