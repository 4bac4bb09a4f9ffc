import type { ComponentChildren, JSX } from "preact";
import type { ErrorInfo } from "../../../base/describe-error.js";
import type { Opened } from "../../protocol.js";
import { ActionButtons } from "../actions/action.js";
import { here, linkTo, queryOf } from "../address.js";
import { useApp } from "../context.js";
import { Command } from "../parts/command.js";
import { CopyButton } from "../parts/copy-button.js";
import { Icon } from "../parts/icon.js";
import { Empty, Problem, Skeleton } from "../parts/states.js";
import { Ago, ReasonTag } from "../parts/tags.js";
import { useResource } from "../requests.js";
import { count, moment, number, REASONS } from "../words.js";
import { Body } from "./body.js";

type Letter = Opened["letter"];

/** Further issues are only counted here, since the payload view marks every one. */
const ISSUES_LISTED = 4;

export function LetterView({ id }: { id: string }): JSX.Element {
  const { queue, version, refresh } = useApp();
  const path = `letter?${queryOf([
    ["queue", queue],
    ["id", id],
  ]).toString()}`;
  const { data: opened, failure } = useResource<Opened>(path, { version });
  const list = here({ view: "letters", letter: undefined });
  return (
    <>
      <div class="heading">
        <div>
          <a class="eyebrow" href={list}>
            <Icon name="left" /> Dead letters
          </a>
          <h1>{opened ? opened.letter.type || "No type" : "Dead letter"}</h1>
        </div>
        {opened && <ActionButtons selection={[["id", id]]} opened={opened} />}
      </div>
      {opened ? (
        <div class="letter">
          <div>
            <WhatWentWrong letter={opened.letter} />
            <Body opened={opened} />
          </div>
          <div>
            <Steps letter={opened.letter} />
            <Facts letter={opened.letter} />
            <Headers letter={opened.letter} />
          </div>
        </div>
      ) : (
        <div class="card">
          {failure?.status === 404 ? (
            <Empty icon="letter" title="Dead letter not found">
              <p>
                It was replayed or discarded, or it is on another queue. If it fails again, it gets a new id.
              </p>
              <a class="button" href={list}>
                Back to the list
              </a>
            </Empty>
          ) : failure ? (
            <Problem failure={failure} retry={refresh} />
          ) : (
            <Skeleton rows={8} />
          )}
        </div>
      )}
    </>
  );
}

function WhatWentWrong({ letter }: { letter: Letter }): JSX.Element {
  const { reason, error, issues } = letter;
  return (
    <section class="card verdict-card">
      <h2>
        <ReasonTag reason={reason} /> {REASONS[reason].means}
      </h2>
      {issues.length > 0 ? (
        <ul class="issues">
          {issues.slice(0, ISSUES_LISTED).map(({ path, message }) => (
            <li>
              {path !== "" && <code>{path}</code>} {message}
            </li>
          ))}
          {issues.length > ISSUES_LISTED && (
            <li class="muted">and {count(issues.length - ISSUES_LISTED, "more issue")}</li>
          )}
        </ul>
      ) : (
        <p class="error-text">{error.message}</p>
      )}
      <p class="muted">{REASONS[reason].advice}</p>
      <Stack error={error} />
    </section>
  );
}

function Stack({ error }: { error: ErrorInfo }): JSX.Element {
  return (
    <details>
      <summary>{error.stack ? "Stack" : "The error in full"}</summary>
      <pre>
        {error.stack.includes(error.message)
          ? error.stack
          : `${error.name}: ${error.message}\n${error.stack}`}
      </pre>
    </details>
  );
}

function Facts({ letter }: { letter: Letter }): JSX.Element {
  const copiable = (text: string, what: string): JSX.Element => (
    <>
      <code>{text}</code> <CopyButton text={text} what={what} />
    </>
  );
  const facts: [string, ComponentChildren][] = [
    [
      "Failed",
      <span>
        {moment(letter.failedAt)}{" "}
        <small>
          <Ago at={letter.failedAt} />
        </small>
      </span>,
    ],
    [
      "Cause",
      <a href={linkTo("letters", [["cause", letter.cause]])}>
        <code>{letter.cause}</code>
      </a>,
    ],
    ["Key", letter.key !== null && copiable(letter.key, "the key")],
    ["Attempts", number(letter.attempts)],
    ["Replays", number(letter.replays)],
    ["Dead letter id", copiable(letter.id, "the dead letter id")],
    ["Message id", copiable(letter.messageId, "the message id")],

    ["Source", letter.source !== "" && <code>{letter.source}</code>],
    [
      "Route",
      letter.type !== null && (
        <a href={linkTo("routes", [], { find: letter.type })}>What runs for this type</a>
      ),
    ],
  ];
  return (
    <section class="card">
      <header>
        <h2>Details</h2>
      </header>
      <dl class="facts">
        {facts.map(
          ([title, value]) =>
            value !== false && (
              <div>
                <dt>{title}</dt>
                <dd>{value}</dd>
              </div>
            ),
        )}
      </dl>
      <footer>
        <Command words="dlq show" subject={letter.id} />
      </footer>
    </section>
  );
}

function Steps({ letter: { completed, failures } }: { letter: Letter }): JSX.Element | null {
  if (completed.length + failures.length === 0) return null;
  return (
    <section class="card">
      <header>
        <h2>Steps</h2>
      </header>
      <ul class="steps">
        {completed.map((step) => (
          <li class="good">
            <Icon name="check" />
            <div>
              <code>{step}</code> <small>completed</small>
            </div>
          </li>
        ))}
        {failures.map(({ step, reason, attempts, error }, at) => (
          <li class="bad">
            <Icon name="close" />
            <div>
              <code>{step ?? "checks"}</code>{" "}
              <small>
                {reason} after {count(attempts, "attempt")}
              </small>
              <p>{error.message}</p>
              {at > 0 && <Stack error={error} />}
            </div>
          </li>
        ))}
      </ul>
    </section>
  );
}

function Headers({ letter }: { letter: Letter }): JSX.Element {
  const headers = letter.rawHeaders ?? Object.entries(letter.headers);
  return (
    <section class="card">
      <header>
        <h2>Headers</h2>
        {headers.length === 0 && <p>None</p>}
      </header>
      <dl class="headers">
        {headers.map(([name, value]) => (
          <div>
            <dt>{name}</dt>
            <dd>
              {typeof value === "string" ? (
                value
              ) : (
                <i>{value === null ? "null" : `base64 ${value.base64}`}</i>
              )}
            </dd>
          </div>
        ))}
      </dl>
    </section>
  );
}
