import type { JSX } from "preact";
import type { Status } from "../../protocol.js";
import { linkTo } from "../address.js";
import { useDesk } from "../desk.js";
import { number, span } from "../words.js";

/** Each queue's depth. A figure that the transport does not know is left out. */
export function Queues(): JSX.Element {
  const { session, depths } = useDesk();
  return (
    <section class="card queues">
      <header>
        <h2>{session.queues.length > 1 ? "Queues" : "Queue"}</h2>
        {depths && <p class="live">Live</p>}
      </header>
      <ul>
        {session.queues.map((name) => (
          <Queue key={name} name={name} status={depths?.queues.find((each) => each.queue === name)} />
        ))}
      </ul>
    </section>
  );
}

function Queue({ name, status }: { name: string; status: Status | undefined }): JSX.Element {
  const { session, queue } = useDesk();
  const isAlone = session.queues.length === 1;
  const figure = (value: number | undefined): string => (value === undefined ? "–" : number(value));
  const more = [
    ["Active", status?.active, number],
    ["Delayed", status?.delayed, number],
    ["Oldest", status?.oldestAgeMs, span],
  ] as const;
  return (
    <li class={isAlone ? "alone" : name === queue ? "row chosen" : "row"}>
      {!isAlone && (
        <a class="row-link" href={linkTo("overview", [], { queue: name })} aria-current={name === queue}>
          {name}
        </a>
      )}
      <dl>
        <div>
          <dt>Waiting</dt>
          <dd>{figure(status?.waiting)}</dd>
        </div>
        <div class={status?.dead ? "dead" : undefined}>
          <dt>Dead</dt>
          <dd>{figure(status?.dead)}</dd>
        </div>
        {more.map(
          ([title, value, show]) =>
            value !== undefined && (
              <div class="minor">
                <dt>{title}</dt>
                <dd>{show(value)}</dd>
              </div>
            ),
        )}
      </dl>
    </li>
  );
}
