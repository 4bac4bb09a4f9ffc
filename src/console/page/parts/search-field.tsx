import type { JSX } from "preact";
import { useEffect, useRef, useState } from "preact/hooks";
import { Icon } from "./icon.js";

const TYPING_PAUSE_MS = 250;

interface Props {
  readonly label: string;
  readonly placeholder: string;
  readonly value: string;
  /** Called once the typing pauses. */
  readonly onSearch: (text: string) => void;
}

export function SearchField({ label, placeholder, value, onSearch }: Props): JSX.Element {
  const [draft, setDraft] = useState<string>();
  const search = useRef(onSearch);
  search.current = onSearch;
  useEffect(() => {
    if (draft === undefined) return;
    const timer = setTimeout(() => {
      search.current(draft);
      setDraft(undefined);
    }, TYPING_PAUSE_MS);
    return () => clearTimeout(timer);
  }, [draft]);
  return (
    <label class="search">
      <Icon name="search" />
      <input
        type="search"
        aria-label={label}
        placeholder={placeholder}
        spellcheck={false}
        value={draft ?? value}
        onInput={(event) => setDraft(event.currentTarget.value)}
      />
      <kbd aria-hidden="true">/</kbd>
    </label>
  );
}
