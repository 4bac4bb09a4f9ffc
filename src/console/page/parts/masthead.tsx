import type { JSX } from "preact";
import { go, linkTo, type View } from "../address.js";
import { useApp } from "../context.js";
import { urlOf } from "../requests.js";
import { brief } from "../words.js";
import { Icon } from "./icon.js";
import { ThemeSwitch } from "./theme-switch.js";

export function Masthead({ view }: { view: View }): JSX.Element {
  const { session, queue, queues, status, refresh } = useApp();
  const { waiting = 0, dead = 0 } = status ?? {};
  const tab = (to: View): { href: string; "aria-current": "page" | undefined } => ({
    href: linkTo(to),
    "aria-current": to === view ? "page" : undefined,
  });
  return (
    <header class="masthead">
      <div>
        <a class="brand" href={linkTo("overview")}>
          <img src={urlOf("icon.svg")} alt="" width="24" height="24" /> postroom
        </a>
        <nav aria-label="Views">
          <a {...tab("overview")}>Overview</a>
          <a {...tab("waiting")}>Waiting {waiting > 0 && <span class="backlog">{brief(waiting)}</span>}</a>
          <a {...tab("letters")}>Dead letters {dead > 0 && <span class="tally">{brief(dead)}</span>}</a>
          <a {...tab("routes")}>Routes</a>
        </nav>
        <div class="tools">
          {session.readOnly && <span class="tag plain">read-only</span>}
          {session.reveal && <span class="tag warn">unmasked</span>}
          <span class="transport" title={session.url}>
            {session.url}
          </span>
          {queues.length > 1 && (
            <select
              aria-label="Queue"
              value={queue}
              onChange={(event) => go(linkTo(view, [], { queue: event.currentTarget.value }))}
            >
              {queues.map((name) => (
                <option value={name}>{name}</option>
              ))}
            </select>
          )}
          <button class="button quiet square" aria-label="Refresh" title="Refresh" onClick={refresh}>
            <Icon name="refresh" />
          </button>
          <ThemeSwitch />
        </div>
      </div>
    </header>
  );
}
