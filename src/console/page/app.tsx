import type { JSX } from "preact";
import { useEffect, useErrorBoundary, useRef, useState } from "preact/hooks";
import type { Depths, Session } from "../protocol.js";
import type { Action } from "./actions/action.js";
import { ActionDialog } from "./actions/action-dialog.js";
import { JobTray } from "./actions/job-tray.js";
import { useAddress } from "./address.js";
import { AppContext } from "./context.js";
import { Masthead } from "./parts/masthead.js";
import { Notice, Problem, Skeleton } from "./parts/states.js";
import { Warnings } from "./parts/warnings.js";
import { Failure, useResource } from "./requests.js";
import { useShortcuts } from "./shortcuts.js";
import { LetterView } from "./views/letter.js";
import { Letters } from "./views/letters.js";
import { Overview } from "./views/overview.js";
import { RoutesView } from "./views/routes.js";
import { Waiting } from "./views/waiting.js";

const TITLES = {
  overview: "Overview",
  waiting: "Waiting messages",
  letters: "Dead letters",
  routes: "Routes",
};

export function App(): JSX.Element {
  const { data: session, failure } = useResource<Session>("session");
  const [bug] = useErrorBoundary() as [unknown, unknown];
  const problem = bug instanceof Error ? new Failure(bug.message, 500) : failure;
  if (session && !problem) return <Console session={session} />;
  return (
    <main>
      {problem ? <Problem failure={problem} retry={() => location.reload()} /> : <Skeleton rows={6} />}
    </main>
  );
}

function Console({ session }: { session: Session }): JSX.Element {
  const query = useAddress();
  const [version, setVersion] = useState(0);
  const [action, begin] = useState<Action>();
  const depths = useResource<Depths>("depths", { every: 2000, version });
  const refresh = (): void => setVersion((n) => n + 1);
  const main = useRef<HTMLElement>(null);

  const queue = query.get("queue") ?? session.queues[0] ?? "";
  const queues = depths.data
    ? [...depths.data.queues, ...depths.data.unreadable].map((each) => each.queue)
    : session.queues;
  const status = depths.data?.queues.find((each) => each.queue === queue);
  const letter = query.get("letter");
  const named = letter === null ? query.get("view") : "letters";
  const view = named === "waiting" || named === "letters" || named === "routes" ? named : "overview";
  const place = JSON.stringify([queue, view, letter]);
  const shown = useRef(place);

  useShortcuts();
  useEffect(() => {
    document.title = `${letter === null ? TITLES[view] : `Dead letter ${letter}`} · ${queue} · postroom`;
    if (shown.current === place) return;
    // As after a page load: the keyboard and the screen reader start from the top of the new view.
    shown.current = place;
    begin(undefined);
    scrollTo(0, 0);
    main.current?.focus({ preventScroll: true });
  }, [place]);

  const hadFailed = useRef(false);
  useEffect(() => {
    if (hadFailed.current && depths.data) refresh();
    if (!depths.isLoading) hadFailed.current = depths.failure !== undefined;
  }, [depths.data, depths.failure]);

  return (
    <AppContext.Provider
      value={{
        session,
        queue,
        queues,
        depths: depths.data,
        status,
        version,
        refresh,
        isActing: action !== undefined,
        begin,
      }}
    >
      <a class="skip button" href="#main">
        Skip to the content
      </a>
      <Masthead view={view} />
      <Warnings />
      <main id="main" tabIndex={-1} ref={main}>
        {depths.failure && (
          <Notice tone="bad">
            <strong>No connection.</strong> {depths.failure.message} The page keeps trying.
          </Notice>
        )}
        {letter !== null ? (
          <LetterView key={place} id={letter} />
        ) : view === "letters" ? (
          <Letters key={place} query={query} />
        ) : view === "waiting" ? (
          <Waiting key={place} query={query} />
        ) : view === "routes" ? (
          <RoutesView query={query} />
        ) : (
          <Overview key={place} />
        )}
      </main>
      {action && <ActionDialog action={action} onClose={() => begin(undefined)} />}
      <JobTray isHidden={action !== undefined} />
    </AppContext.Provider>
  );
}
