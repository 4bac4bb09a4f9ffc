import type { ComponentChildren, JSX } from "preact";
import type { Failure } from "../requests.js";
import { Icon, type IconName } from "./icon.js";

type Tone = "plain" | "good" | "bad" | "warn";

export function Skeleton({ rows }: { rows: number }): JSX.Element {
  return (
    <div class="skeleton" role="status" aria-label="Loading">
      {Array.from({ length: rows }, () => (
        <span />
      ))}
    </div>
  );
}

interface EmptyProps {
  readonly icon: IconName;
  readonly title: string;
  readonly tone?: Tone;
  readonly children?: ComponentChildren;
}

export function Empty({ icon, title, tone = "plain", children }: EmptyProps): JSX.Element {
  return (
    <div class={`empty ${tone}`} role={tone === "bad" ? "alert" : "status"}>
      <span class="postmark">
        <Icon name={icon} />
      </span>
      <h2>{title}</h2>
      {children}
    </div>
  );
}

interface ProblemProps {
  readonly failure: Failure;
  readonly title?: string;
  readonly retry: () => void;
}

export function Problem({ failure, title = "This could not be loaded", retry }: ProblemProps): JSX.Element {
  return (
    <Empty icon="alert" tone="bad" title={title}>
      <p>{failure.message}</p>
      {/* A wrong request would only fail again. */}
      {failure.status !== 400 && (
        <button class="button" onClick={retry}>
          <Icon name="refresh" /> Try again
        </button>
      )}
    </Empty>
  );
}

interface NoticeProps {
  readonly tone?: Tone;
  readonly action?: JSX.Element;
  readonly children: ComponentChildren;
}

export function Notice({ tone = "plain", action, children }: NoticeProps): JSX.Element {
  return (
    <div class={`notice ${tone}`} role={tone === "bad" ? "alert" : "status"}>
      <Icon name={tone === "good" ? "check" : "alert"} />
      <div>{children}</div>
      {action}
    </div>
  );
}

/** Small enough to fit in an existing line, so that no row moves under the pointer when it appears. */
export function Outdated({ refresh }: { refresh: () => void }): JSX.Element {
  return (
    <button class="outdated tag plain" onClick={refresh}>
      Out of date · Refresh
    </button>
  );
}
