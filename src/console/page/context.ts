import { createContext } from "preact";
import { useContext, useEffect, useRef } from "preact/hooks";
import type { Depths, Found, Session, Status } from "../protocol.js";
import type { Action } from "./actions/action.js";
import { queryOf, type Selection } from "./address.js";
import { type Resource, useResource } from "./requests.js";

/** What every view can reach. */
export interface AppState {
  readonly session: Session;
  readonly queue: string;
  /** With `--all`, new queues appear while the page is open. */
  readonly queues: readonly string[];
  readonly depths: Depths | undefined;
  /** The status of `queue`. */
  readonly status: Status | undefined;
  /** Goes up with each `refresh`. */
  readonly version: number;
  readonly refresh: () => void;
  /** An action's dialog is open. */
  readonly isActing: boolean;
  readonly begin: (action: Action) => void;
}

export const AppContext = createContext<AppState | undefined>(undefined);

export function useApp(): AppState {
  const state = useContext(AppContext);
  if (state === undefined) throw new Error("A view was rendered outside the app.");
  return state;
}

/**
 * `isStale` is true if the queue has gained or lost dead letters since the search. With no selection it makes
 * no request.
 */
export function useSearch(selection: Selection | undefined): Resource<Found> & { readonly isStale: boolean } {
  const { queue, depths, status, version } = useApp();
  const asked = useRef(version);
  const init = asked.current === version ? {} : { headers: { "Cache-Control": "no-cache" } };
  useEffect(() => void (asked.current = version), [version]);
  const path = selection && `search?${queryOf([["queue", queue], ...selection]).toString()}`;
  const search = useResource<Found>(path, { version, init });
  const found = search.isLoading ? undefined : search.data;
  return {
    ...search,
    isStale:
      found !== undefined &&
      status !== undefined &&
      (depths?.at ?? 0) > found.at &&
      status.dead !== found.dead,
  };
}
