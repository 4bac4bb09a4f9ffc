import type { JSX } from "preact";
import { useState } from "preact/hooks";
import { printable, printableLines } from "../../../base/printable.js";
import type { WaitingList, WaitingRow } from "../../protocol.js";
import { go, here, linkTo, queryOf } from "../address.js";
import { useApp } from "../context.js";
import { Command } from "../parts/command.js";
import { CopyButton } from "../parts/copy-button.js";
import { highlight } from "../parts/highlight.js";
import { Icon } from "../parts/icon.js";
import { QueueHeading } from "../parts/queue-heading.js";
import { SearchField } from "../parts/search-field.js";
import { Segments } from "../parts/segments.js";
import { Empty, Notice, Problem, Skeleton } from "../parts/states.js";
import { Due } from "../parts/tags.js";
import { useResource } from "../requests.js";
import { count, number } from "../words.js";
import { Payload } from "./payload.js";

const FIRST_ROWS = 50;
const MOST_ROWS = 200;

/** All but `state` are flags of `peek` too. */
const FILTERS = ["state", "type", "grep", "where"] as const;

const STATES = [
  ["all", "All"],
  ["waiting", "Ready"],
  ["delayed", "Delayed"],
  ["retrying", "Retrying"],
  ["active", "Active"],
] as const;

const TONES = { waiting: "plain", delayed: "calm", retrying: "warn", active: "good" };

/** The messages that are not yet settled. Looking takes no lease and changes nothing. */
export function Waiting({ query }: { query: URLSearchParams }): JSX.Element {
  const { queue, status, version, refresh } = useApp();
  const filters = FILTERS.flatMap((name) => query.getAll(name).map((value) => [name, value] as const));
  const limit = query.has("more") ? MOST_ROWS : FIRST_ROWS;
  const path = `waiting?${queryOf([["queue", queue], ...filters, ["limit", String(limit)]]).toString()}`;
  const { data: list, failure, isLoading } = useResource<WaitingList>(path, { version });
  const isStale =
    !isLoading &&
    list !== undefined &&
    status !== undefined &&
    status.waiting + (status.outbox ?? 0) !== list.waiting;

  return (
    <>
      <QueueHeading title="Waiting messages" isLoading={isLoading} isStale={isStale}>
        <SearchField
          label="Search"
          placeholder="Search waiting messages"
          value={query.get("grep") ?? ""}
          onSearch={(text) => go(here({ grep: text.trim() === "" ? undefined : text }), "replace")}
        />
      </QueueHeading>
      {list?.rows.some(({ hidden }) => hidden) && (
        <Notice>
          <strong>Bodies are hidden.</strong> Only the handlers know which values are redacted. Give the
          console the handlers, or use <code>--reveal</code>.
        </Notice>
      )}
      <section
        class={isLoading && list ? "card working" : "card"}
        aria-label="Messages"
        aria-busy={isLoading}
      >
        <header>
          <h2 aria-live="polite">{list && !failure ? <Extent list={list} /> : "Messages"}</h2>
          <Segments
            label="State"
            choices={STATES}
            chosen={STATES.find(([state]) => state === query.get("state"))?.[0] ?? "all"}
            onChoose={(state) => go(here({ state: state === "all" ? undefined : state }))}
          />
        </header>
        {failure ? (
          <Problem failure={failure} retry={refresh} />
        ) : list === undefined ? (
          <Skeleton rows={8} />
        ) : list.rows.length === 0 ? (
          <NoMessages waiting={filters.length > 0 ? list.waiting : 0} />
        ) : (
          <>
            <Messages rows={list.rows} />
            <footer>
              <Command
                words="peek"
                flags={[...filters.filter(([name]) => name !== "state"), ["limit", String(limit)]]}
              />
              {list.hasMore && limit < MOST_ROWS && (
                <a class="button" href={here({ more: "1" })}>
                  Show more
                </a>
              )}
            </footer>
          </>
        )}
      </section>
    </>
  );
}

function Extent({ list: { rows, hasMore, waiting } }: { list: WaitingList }): JSX.Element {
  return (
    <>
      {hasMore && "The first "}
      {count(rows.length, "message")}{" "}
      {rows.length < waiting && <span class="muted">of {number(waiting)}</span>}
    </>
  );
}

function NoMessages({ waiting }: { waiting: number }): JSX.Element {
  if (waiting === 0) {
    return (
      <Empty icon="check" tone="good" title="Nothing is waiting">
        <p>A message shows up here from when it is sent until it is handled or becomes a dead letter.</p>
      </Empty>
    );
  }
  return (
    <Empty icon="search" title="No message matches">
      <p>The queue has {count(waiting, "message")}. A search does not see masked or hidden values.</p>
      <a class="button" href={linkTo("waiting")}>
        Show all
      </a>
    </Empty>
  );
}

function Messages({ rows }: { rows: readonly WaitingRow[] }): JSX.Element {
  return (
    <table class="list messages">
      <thead>
        <tr>
          <th class="name">Type and key</th>
          <th>Payload</th>
          <th class="id">Message id</th>
          <th class="state">State</th>
          <th class="time">Due</th>
        </tr>
      </thead>
      <tbody>
        {rows.map((row, at) => (
          <Message key={`${at} ${row.messageId}`} row={row} />
        ))}
      </tbody>
    </table>
  );
}

function Message({ row }: { row: WaitingRow }): JSX.Element {
  const [isOpen, setOpen] = useState(false);
  const { type, key, messageId, state, throttles, attempts, dueAt } = row;
  return (
    <>
      <tr class="row">
        <td class="name">
          <button class="row-link" data-row aria-expanded={isOpen} onClick={() => setOpen(!isOpen)}>
            <Icon name="right" /> {type || "No type"}
          </button>
          {key !== null && <code>{key}</code>}
        </td>
        <td class="text">
          <p class={row.hidden ? "muted" : "preview"}>
            {row.hidden ? "Hidden" : highlight(printable(row.text?.slice(0, 400).replace(/\s+/g, " ") ?? ""))}
          </p>
        </td>
        <td class="id">
          <code title={messageId}>{messageId}</code>
        </td>
        <td class="state">
          {throttles.length > 0 && state !== "active" ? (
            <span class="tag calm">throttled</span>
          ) : (
            <span class={`tag ${TONES[state]}`}>{state === "waiting" ? "ready" : state}</span>
          )}
          {throttles.length > 0 && <code>{throttles.join(", ")}</code>}
          {attempts > 0 && <small>after {count(attempts, "attempt")}</small>}
        </td>
        <td class="time">{dueAt !== null && <Due at={dueAt} />}</td>
      </tr>
      {isOpen && (
        <tr class="opened">
          <td colSpan={5}>
            <Contents row={row} />
          </td>
        </tr>
      )}
    </>
  );
}

function Contents({ row }: { row: WaitingRow }): JSX.Element {
  const { text, isJson, isCut, hidden, messageId, headers } = row;
  return (
    <div class="contents">
      <div class="body">
        {text === null ? (
          <p class="aside">{hidden ? "The body is hidden." : "The body is binary, or there is none."}</p>
        ) : isJson ? (
          <Payload view={{ text, marks: [] }} />
        ) : (
          <pre class="raw">{printableLines(text)}</pre>
        )}
        {isCut && (
          <p class="aside">
            <span>
              This is only the start. <code>peek --json</code> has all of it.
            </span>
          </p>
        )}
      </div>
      <dl class="headers">
        <div>
          <dt>Message id</dt>
          <dd>
            {messageId} <CopyButton text={messageId} what="the message id" />
          </dd>
        </div>
        {Object.entries(headers).map(([name, value]) => (
          <div>
            <dt>{name}</dt>
            <dd>{value}</dd>
          </div>
        ))}
      </dl>
    </div>
  );
}
