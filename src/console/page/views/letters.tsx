import type { JSX } from "preact";
import { useState } from "preact/hooks";
import type { Found, Page } from "../../protocol.js";
import { ActionButtons } from "../actions/action.js";
import { go, here, linkTo, type Selection, selectionIn } from "../address.js";
import { useApp, useSearch } from "../context.js";
import { Command } from "../parts/command.js";
import { Icon } from "../parts/icon.js";
import { QueueHeading } from "../parts/queue-heading.js";
import { Segments } from "../parts/segments.js";
import { Empty, Outdated, Problem, Skeleton } from "../parts/states.js";
import { useResource } from "../requests.js";
import { count, number } from "../words.js";
import { Filters } from "./filters.js";
import { LetterTable } from "./letter-table.js";

const PAGE_SIZE = 50;
const ORDERS = [
  ["newest", "Newest first"],
  ["oldest", "Oldest first"],
] as const;

export function Letters({ query }: { query: URLSearchParams }): JSX.Element {
  const { refresh } = useApp();
  const selection = selectionIn(query);
  const { data: found, failure, isLoading, isStale } = useSearch(selection);
  const order = query.get("order") === "oldest" ? "oldest" : "newest";
  const select = (next: Selection, how?: "replace"): void =>
    go(linkTo("letters", next, { order: query.get("order") ?? undefined }), how);
  // A row stays checked only while it is on screen, so that no action affects a dead letter that the user
  // cannot see.
  const screen = `${found?.id ?? ""} ${query.toString()}`;
  const [ticks, setTicks] = useState<{ screen: string; ids: readonly string[] }>();
  const chosen = ticks?.screen === screen ? ticks.ids : [];
  const choose = (ids: readonly string[]): void => setTicks({ screen, ids });

  return (
    <>
      <QueueHeading title="Dead letters" isLoading={isLoading} isStale={isStale}>
        {found !== undefined && found.total > 0 && (
          <ActionButtons selection={selection} found={found} disabled={isLoading || chosen.length > 0} />
        )}
      </QueueHeading>
      <Filters selection={selection} found={found} onChange={select} />
      <section
        class={isLoading && found ? "card working" : "card"}
        aria-label="Matching dead letters"
        aria-busy={isLoading}
      >
        {failure ? (
          <Problem
            failure={failure}
            retry={refresh}
            {...(failure.status === 400 && { title: "This search cannot be run" })}
          />
        ) : found === undefined ? (
          <Skeleton rows={8} />
        ) : found.total === 0 ? (
          <NoLetters dead={found.dead} />
        ) : (
          <>
            <header>
              <h2 aria-live="polite">
                {count(found.total, "dead letter")}{" "}
                {found.total < found.dead && <span class="muted">of {number(found.dead)}</span>}
              </h2>
              <Segments
                label="Order"
                choices={ORDERS}
                chosen={order}
                onChoose={(next) => go(here({ order: next, page: undefined }))}
              />
            </header>
            <Rows
              found={found}
              chosen={chosen}
              onChoose={choose}
              isOldestFirst={order === "oldest"}
              page={Number(query.get("page"))}
              selection={selection}
            />
          </>
        )}
      </section>
      {chosen.length > 0 && (
        <section class="chosen-bar" aria-label="Selected rows">
          <strong role="status">{number(chosen.length)} selected</strong>
          <button class="link" onClick={() => choose([])}>
            Clear
          </button>
          <ActionButtons selection={chosen.map((id) => ["id", id])} />
        </section>
      )}
    </>
  );
}

function NoLetters({ dead }: { dead: number }): JSX.Element {
  if (dead === 0) {
    return (
      <Empty icon="check" tone="good" title="No dead letters">
        <p>A message that cannot be handled will show up here, with the reason.</p>
      </Empty>
    );
  }
  return (
    <Empty icon="search" title="No dead letter matches">
      <p>The queue has {count(dead, "dead letter")}. None matches the search and every filter.</p>
      <a class="button" href={linkTo("letters")}>
        Show all
      </a>
    </Empty>
  );
}

interface RowsProps {
  readonly found: Found;
  readonly selection: Selection;
  readonly chosen: readonly string[];
  readonly onChoose: (ids: readonly string[]) => void;
  readonly isOldestFirst: boolean;
  readonly page: number;
}

function Rows({ found, selection, chosen, onChoose, isOldestFirst, page: asked }: RowsProps): JSX.Element {
  const { refresh } = useApp();
  const pages = Math.ceil(found.total / PAGE_SIZE);
  const page = Math.min(Math.max(Math.floor(asked) || 1, 1), pages);
  const skipped = (page - 1) * PAGE_SIZE;
  const size = Math.min(PAGE_SIZE, found.total - skipped);
  const from = isOldestFirst ? skipped : found.total - skipped - size;
  const { data, failure } = useResource<Page>(`search/${found.id}/page?from=${from}&size=${size}`);
  const turn = (to: number): void => {
    go(here({ page: to === 1 ? undefined : String(to) }));
    scrollTo(0, 0);
  };
  if (failure) return <Problem failure={failure} retry={refresh} />;
  if (data === undefined) return <Skeleton rows={Math.min(size, 8)} />;
  const rows = isOldestFirst ? data.rows : data.rows.toReversed();

  return (
    <>
      <LetterTable rows={rows} chosen={chosen} onChoose={onChoose} />
      <footer>
        {data.gone > 0 && (
          <p>
            {count(data.gone, "dead letter")} on this page had been replayed or discarded since the search.{" "}
            <Outdated refresh={refresh} />
          </p>
        )}
        <Command words="dlq list" flags={selection} />
        {pages > 1 && (
          <nav class="pager" aria-label="Pages">
            <span>
              {number(skipped + 1)}–{number(skipped + size)} of {number(found.total)}
            </span>
            <button
              class="button square"
              aria-label="Previous page"
              disabled={page === 1}
              onClick={() => turn(page - 1)}
            >
              <Icon name="left" />
            </button>
            <button
              class="button square"
              aria-label="Next page"
              disabled={page === pages}
              onClick={() => turn(page + 1)}
            >
              <Icon name="right" />
            </button>
          </nav>
        )}
      </footer>
    </>
  );
}
