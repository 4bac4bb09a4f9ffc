import type { ComponentChildren, JSX } from "preact";
import { useApp } from "../context.js";
import { Outdated } from "./states.js";

interface Props {
  readonly title: string;
  readonly isLoading?: boolean;
  /** The queue has changed since the view was loaded. */
  readonly isStale: boolean;
  /** Controls, shown beside the title. */
  readonly children: ComponentChildren;
}

/** The heading of a view of the current queue. */
export function QueueHeading({ title, isLoading, isStale, children }: Props): JSX.Element {
  const { queue, refresh } = useApp();
  return (
    <div class="heading">
      <div>
        <p class="eyebrow">
          Queue {queue} {isLoading && <span class="searching">· searching</span>}
          {isStale && <Outdated refresh={refresh} />}
        </p>
        <h1>{title}</h1>
      </div>
      {children}
    </div>
  );
}
