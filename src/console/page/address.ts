// The whole view lives in the URL's query, so a link shares it, and the console works under any path.
import { useLayoutEffect, useState } from "preact/hooks";

/** The command line's selection flags. */
export const FIELDS = [
  "reason",
  "type",
  "cause",
  "step",
  "since",
  "until",
  "where",
  "id",
  "limit",
  "grep",
] as const;

export type View = "overview" | "waiting" | "letters" | "routes";
export type Field = (typeof FIELDS)[number];
export type Selection = readonly (readonly [Field, string])[];
export type Changes = Readonly<Record<string, string | undefined>>;

export function useAddress(): URLSearchParams {
  const [query, setQuery] = useState(location.search);
  useLayoutEffect(() => {
    const update = (): void => setQuery(location.search);
    addEventListener("popstate", update);
    document.addEventListener("click", followLink);
    return () => {
      removeEventListener("popstate", update);
      document.removeEventListener("click", followLink);
    };
  }, []);
  return new URLSearchParams(query);
}

export function go(href: string, how: "push" | "replace" = "push"): void {
  history[how === "push" ? "pushState" : "replaceState"](null, "", href);
  dispatchEvent(new PopStateEvent("popstate"));
}

/** The present view with some parameters set, or removed if undefined. */
export function here(changes: Changes): string {
  return changed(new URLSearchParams(location.search), changes);
}

/** Another view of the same queue. */
export function linkTo(view: View, selection: Selection = [], changes: Changes = {}): string {
  const queue = new URLSearchParams(location.search).get("queue") ?? undefined;
  return changed(queryOf([["view", view], ...selection]), { queue, ...changes });
}

export function selectionIn(query: URLSearchParams): Selection {
  return FIELDS.flatMap((field) => query.getAll(field).map((value) => [field, value] as const));
}

export function queryOf(pairs: readonly (readonly [string, string])[]): URLSearchParams {
  return new URLSearchParams(pairs.map((pair) => [...pair]));
}

/**
 * Removes the token from the URL once the server has exchanged it for a cookie, so that copied links do not
 * leak it.
 */
export function forgetToken(): void {
  if (new URLSearchParams(location.search).has("token")) go(here({ token: undefined }), "replace");
}

function changed(query: URLSearchParams, changes: Changes): string {
  for (const [name, value] of Object.entries(changes)) {
    if (value === undefined) query.delete(name);
    else query.set(name, value);
  }
  return `?${query.toString()}`;
}

function followLink(event: MouseEvent): void {
  const href = event.target instanceof Element && event.target.closest("a")?.getAttribute("href");
  if (!href || !href.startsWith("?") || event.metaKey || event.ctrlKey || event.shiftKey || event.altKey)
    return;
  event.preventDefault();
  go(href);
}
