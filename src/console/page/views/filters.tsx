import type { JSX } from "preact";
import { useLayoutEffect, useRef, useState } from "preact/hooks";
import type { Found } from "../../protocol.js";
import type { Field, Selection } from "../address.js";
import { Icon } from "../parts/icon.js";
import { SearchField } from "../parts/search-field.js";
import { REASONS } from "../words.js";

type Filter = Exclude<Field, "grep">;
type Suggestion = readonly [value: string, note?: string];

interface Kind {
  readonly title: string;
  readonly hint: string;
  readonly example?: string;
  /** Several values may be given, of which any one must match. */
  readonly repeats?: true;
  readonly suggest?: (causes: Found["causes"]) => Suggestion[];
}

const AGES: Suggestion[] = [
  ["15m", "15 minutes ago"],
  ["1h", "an hour ago"],
  ["24h", "a day ago"],
  ["7d", "a week ago"],
];
const distinct = (names: readonly (string | null)[]): Suggestion[] =>
  [...new Set(names)].flatMap((name) => (name ? [[name]] : []));

const KINDS: Readonly<Record<Filter, Kind>> = {
  reason: {
    title: "Reason",
    hint: "Why it became a dead letter",
    repeats: true,
    suggest: () => Object.entries(REASONS).map(([reason, { means }]) => [reason, means]),
  },
  type: {
    title: "Type",
    hint: "The message type",
    repeats: true,
    suggest: (causes) => distinct(causes.flatMap(({ types }) => types)),
  },
  cause: {
    title: "Cause",
    hint: "The fingerprint of a failure",
    repeats: true,
    suggest: (causes) => causes.map(({ cause, error }) => [cause, error]),
  },
  step: {
    title: "Step",
    hint: "A step that gave up",
    repeats: true,
    suggest: (causes) => distinct(causes.map(({ step }) => step)),
  },
  since: {
    title: "Since",
    hint: "An age, or a time in UTC",
    example: "2026-12-21T09:30",
    suggest: () => AGES,
  },
  until: {
    title: "Until",
    hint: "An age, or a time in UTC",
    example: "2026-12-21T09:30",
    suggest: () => AGES,
  },
  where: { title: "Payload", hint: "A MongoDB query on the payload", example: '{"total": {"$gt": 100}}' },
  id: { title: "Id", hint: "The id of a dead letter", repeats: true },
  limit: { title: "Limit", hint: "At most this many, oldest first", suggest: () => [["1"], ["10"], ["100"]] },
};

const SUGGESTIONS = 8;

interface Props {
  readonly selection: Selection;
  readonly found: Found | undefined;
  readonly onChange: (selection: Selection, how?: "replace") => void;
}

export function Filters({ selection, found, onChange }: Props): JSX.Element {
  const [open, setOpen] = useState<string>();
  const others = selection.filter((pair): pair is readonly [Filter, string] => pair[0] !== "grep");
  const picker = (key: string, field: Filter, old?: Selection[number]): JSX.Element | false =>
    open === key && (
      <Picker
        kind={KINDS[field]}
        value={old?.[1] ?? ""}
        causes={found?.causes ?? []}
        onClose={(value) => {
          setOpen(undefined);
          const rest = selection.filter((pair) => pair !== old && !(pair[0] === field && pair[1] === value));
          if (value) onChange([...rest, [field, value]]);
        }}
      />
    );
  const opener = (key: string): { "aria-expanded": boolean; onClick: () => void } => ({
    "aria-expanded": open === key,
    onClick: () => setOpen(open === key ? undefined : key),
  });
  const addable = (Object.keys(KINDS) as Filter[]).filter(
    (field) => KINDS[field].repeats ?? !others.some(([name]) => name === field),
  );

  return (
    <div class="filters" role="search">
      <SearchField
        label="Search"
        placeholder="Search payloads, keys, headers and errors"
        value={selection.find(([field]) => field === "grep")?.[1] ?? ""}
        onSearch={(text) => onChange(text.trim() === "" ? others : [...others, ["grep", text]], "replace")}
      />
      <div class="chips">
        {others.map((pair, at) => (
          <div key={`given ${at}`} class="chip given">
            <button {...opener(`given ${at}`)}>
              {KINDS[pair[0]].title} <code>{pair[1]}</code>
            </button>
            <button
              aria-label={`Remove the filter ${pair[0]} ${pair[1]}`}
              onClick={() => onChange(selection.filter((each) => each !== pair))}
            >
              <Icon name="close" />
            </button>
            {picker(`given ${at}`, pair[0], pair)}
          </div>
        ))}
        {addable.map((field) => (
          <div key={field} class="chip">
            <button {...opener(field)} aria-label={`Filter by ${KINDS[field].title}`}>
              <Icon name="plus" /> {KINDS[field].title}
            </button>
            {picker(field, field)}
          </div>
        ))}
      </div>
    </div>
  );
}

interface PickerProps {
  readonly kind: Kind;
  readonly value: string;
  readonly causes: Found["causes"];
  readonly onClose: (value?: string) => void;
}

function Picker({ kind, value, causes, onClose }: PickerProps): JSX.Element {
  const [text, setText] = useState(value);
  const form = useRef<HTMLFormElement>(null);
  const close = (chosen?: string): void => {
    form.current?.parentElement?.querySelector("button")?.focus();
    onClose(chosen);
  };
  useLayoutEffect(() => {
    const chip = form.current?.parentElement;
    form.current?.classList.toggle("flipped", form.current.getBoundingClientRect().right > innerWidth - 16);
    form.current?.querySelector("input")?.focus();
    const leave = ({ target }: Event): void => {
      if (target instanceof Node && !chip?.contains(target)) onClose();
    };
    const listening = new AbortController();
    for (const name of ["pointerdown", "focusin"])
      addEventListener(name, leave, { signal: listening.signal });
    return () => listening.abort();
  }, []);
  const sought = text === value ? "" : text.toLowerCase();
  const suggestions = (kind.suggest?.(causes) ?? []).filter((each) =>
    each.join(" ").toLowerCase().includes(sought),
  );

  return (
    <form
      class="picker"
      ref={form}
      onKeyDown={(event) => {
        if (event.key === "Escape") close();
      }}
      onSubmit={(event) => {
        event.preventDefault();
        close(text.trim());
      }}
    >
      <label for="filter-value">{kind.hint}</label>
      <div>
        <input
          id="filter-value"
          value={text}
          placeholder={kind.example}
          autocomplete="off"
          spellcheck={false}
          onInput={(event) => setText(event.currentTarget.value)}
        />
        <button class="button primary">Apply</button>
      </div>
      {suggestions.slice(0, SUGGESTIONS).map(([suggestion, note]) => (
        <button key={suggestion} type="button" class="suggestion" onClick={() => close(suggestion)}>
          <code>{suggestion}</code> <span>{note}</span>
        </button>
      ))}
    </form>
  );
}
