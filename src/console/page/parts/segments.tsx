import type { JSX } from "preact";

interface Props<Key extends string> {
  readonly label: string;
  readonly choices: readonly (readonly [Key, string])[];
  readonly chosen: Key;
  readonly onChoose: (key: Key) => void;
}

export function Segments<Key extends string>({ label, choices, chosen, onChoose }: Props<Key>): JSX.Element {
  return (
    <div class="segments" role="group" aria-label={label}>
      {choices.map(([key, text]) => (
        <button key={key} type="button" aria-pressed={key === chosen} onClick={() => onChoose(key)}>
          {text}
        </button>
      ))}
    </div>
  );
}
