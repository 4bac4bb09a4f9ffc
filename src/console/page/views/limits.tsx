// The throttles and schedules at the top of Routes, and the tags for a step's throttle, batch and transaction.
import type { JSX } from "preact";
import type { RouteDescription, StepStages } from "../../../registry/describe-routes.js";
import type { Backlogs } from "../../protocol.js";
import { linkTo, queryOf } from "../address.js";
import { useApp } from "../context.js";
import { Due } from "../parts/tags.js";
import { useResource } from "../requests.js";
import { count, exactSpan, moment, number, some, span } from "../words.js";

type Throttle = NonNullable<StepStages["throttle"]>;

const SHORT_QUEUE = 1000;

export function StageTags({ of: { throttle, batch, transaction } }: { of: StepStages }): JSX.Element | null {
  if (!throttle && !batch && transaction === undefined) return null;
  return (
    <div class="stage-tags">
      {throttle && (
        <span class="tag calm" title={limitOf(throttle)}>
          throttle {throttle.name}
          {throttle.keyed && ", by key"}
        </span>
      )}
      {batch && (
        <span class="tag plain">
          batch of {number(batch.size)} or {exactSpan(batch.wait)}
        </span>
      )}
      {transaction !== undefined && <span class="tag good">transaction in {transaction}</span>}
    </div>
  );
}

export function Throttles({ routes }: { routes: readonly RouteDescription[] }): JSX.Element | null {
  const { queue, status, version } = useApp();
  const throttles = new Map<string, { throttle: Throttle; steps: Set<string> }>();
  for (const { name, throttle } of routes.flatMap((route) => [
    ...route.chain,
    ...route.listeners,
    ...route.rules,
  ])) {
    if (!throttle) continue;
    const entry = throttles.get(throttle.name) ?? { throttle, steps: new Set() };
    throttles.set(throttle.name, entry);
    entry.steps.add(throttle.keyed ? `${name} (by key)` : name);
  }
  const path = throttles.size > 0 ? `throttles?${queryOf([["queue", queue]]).toString()}` : undefined;
  // Counting reads the queue, so a long one is counted again only when the user asks.
  const isLive = status !== undefined && status.waiting <= SHORT_QUEUE;
  const { data: backlogs, failure } = useResource<Backlogs>(path, {
    version: `${version} ${isLive}`,
    ...(isLive && { every: 5000 }),
  });
  if (throttles.size === 0) return null;
  return (
    <section class="card">
      <header>
        <h2>Throttles</h2>
        <p title={failure?.message}>
          {failure ? "The backlog could not be read" : `Backlog in queue ${queue}`}
        </p>
      </header>
      <ul>
        {Array.from(throttles, ([name, { throttle, steps }]) => {
          const backlog = backlogs?.throttles.find((each) => each.name === name);
          return (
            <li key={name}>
              <div>
                <code>{name}</code> {limitOf(throttle)}
                <small>Used by {some([...steps], 4)}</small>
              </div>
              {backlog && backlog.count > 0 ? (
                <div>
                  <a href={linkTo("waiting")}>
                    {backlogs?.isPartial && "At least "}
                    {count(backlog.count, "message")}
                  </a>
                  {backlog.backlogMs > 0 && <small>the last in {span(backlog.backlogMs)}</small>}
                </div>
              ) : (
                <div class="muted">{backlogs ? (backlogs.isPartial ? "Unknown" : "None") : "–"}</div>
              )}
            </li>
          );
        })}
      </ul>
    </section>
  );
}

export function Schedules({ routes }: { routes: readonly RouteDescription[] }): JSX.Element | null {
  const schedules = routes
    .flatMap(({ type, schedules = [] }) => schedules.map((schedule) => ({ ...schedule, type })))
    .sort((a, b) => a.next.localeCompare(b.next));
  if (schedules.length === 0) return null;
  return (
    <section class="card">
      <header>
        <h2>Schedules</h2>
        <p>Next time</p>
      </header>
      <ul>
        {schedules.map(({ name, cron, timezone, type, next }) => (
          <li key={name}>
            <div>
              <code>{name}</code> <code class="cron">{cron}</code> {timezone}
              <small>Sends {type}</small>
            </div>
            <div>
              <Due at={next} />
              <small>{moment(next)}</small>
            </div>
          </li>
        ))}
      </ul>
    </section>
  );
}

function limitOf({ max, per, localConcurrency }: Throttle): string {
  return [
    max !== undefined && per !== undefined && `${count(max, "call")} in ${exactSpan(per)}`,
    localConcurrency !== undefined && `${number(localConcurrency)} at once in each worker`,
  ]
    .filter(Boolean)
    .join(", and ");
}
