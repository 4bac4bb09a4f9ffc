import type { JSX } from "preact";
import type { Status } from "../../protocol.js";
import { linkTo } from "../address.js";
import { useApp } from "../context.js";
import { lacksWorker } from "../parts/warnings.js";
import { number, span } from "../words.js";

/** Each queue's depth, and for the chosen one whatever else its transport knows. */
export function Queues(): JSX.Element {
  const { queue, queues, depths, status } = useApp();
  const statusOf = (name: string): Status | undefined => depths?.queues.find((each) => each.queue === name);
  const more = [
    ["Workers", status?.workers === undefined ? undefined : number(status.workers)],
    ["Active", status?.active === undefined ? undefined : number(status.active)],
    ["Delayed", status?.delayed === undefined ? undefined : number(status.delayed)],
    [
      "Oldest",
      status?.oldestAgeMs !== undefined ? span(status.oldestAgeMs) : status?.waiting === 0 ? "–" : undefined,
    ],
    ["Outbox", status?.outbox === undefined ? undefined : number(status.outbox)],
    [
      "Outbox lag",
      status?.outbox === undefined ? undefined : status.outboxLagMs ? span(status.outboxLagMs) : "–",
    ],
  ] as const;
  return (
    <section class="card queues">
      <header>
        <h2>Depth</h2>
        {depths && <p class="live">Live</p>}
      </header>
      {queues.length > 1 && (
        <div class="scrolls">
          <table>
            <thead>
              <tr>
                <th>Queue</th>
                <th>Waiting</th>
                <th>Dead</th>
              </tr>
            </thead>
            <tbody>
              {queues.map((name) => (
                <tr key={name} class={name === queue ? "row chosen" : "row"}>
                  <td>
                    <a
                      class="row-link"
                      href={linkTo("overview", [], { queue: name })}
                      aria-current={name === queue}
                    >
                      {name}
                    </a>{" "}
                    {lacksWorker(statusOf(name)) && <span class="tag bad">no worker</span>}
                    {depths && !statusOf(name) && <span class="tag bad">unreadable</span>}
                  </td>
                  <td>{figure(statusOf(name)?.waiting)}</td>
                  <td class={statusOf(name)?.dead ? "dead" : undefined}>{figure(statusOf(name)?.dead)}</td>
                </tr>
              ))}
            </tbody>
          </table>
        </div>
      )}
      {queues.length === 1 && (
        <dl class="major">
          <div>
            <dt>Waiting</dt>
            <dd>{figure(status?.waiting)}</dd>
          </div>
          <div>
            <dt>Dead</dt>
            <dd class={status?.dead ? "dead" : undefined}>{figure(status?.dead)}</dd>
          </div>
        </dl>
      )}
      <dl class="minor">
        {more.map(
          ([title, value]) =>
            value !== undefined && (
              <div>
                <dt>{title}</dt>
                <dd class={title === "Workers" && lacksWorker(status) ? "dead" : undefined}>{value}</dd>
              </div>
            ),
        )}
      </dl>
    </section>
  );
}

function figure(value: number | undefined): string {
  return value === undefined ? "–" : number(value);
}
