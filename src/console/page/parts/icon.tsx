import type { JSX } from "preact";

const RING = "M8 1.75a6.25 6.25 0 1 0 0 12.5 6.25 6.25 0 0 0 0-12.5Z";

const PATHS = {
  alert: `${RING}M8 4.75v3.75M8 11v.1`,
  check: "m3.25 8.5 3.25 3.25 6.25-7.25",
  close: "m4 4 8 8M12 4l-8 8",
  copy: "M5.75 5.75h8v8h-8zM10.25 3.5V2.25h-8v8H3.5",
  dark: "M13.5 9.5a5.75 5.75 0 0 1-7-7 5.75 5.75 0 1 0 7 7Z",
  discard: "M2.5 4.25h11M6 4.25v-2h4v2M4 4.25l.5 9.5h7l.5-9.5M6.75 7v4M9.25 7v4",
  "dry-run": "M6 2h4M6.75 2v4.25L3 12.5a1 1 0 0 0 .9 1.5h8.2a1 1 0 0 0 .9-1.5L9.25 6.25V2M4.75 10h6.5",
  edit: "m2.5 13.5.75-3 8-8 2.25 2.25-8 8ZM9.75 4 12 6.25",
  export: "M8 2.25v8M4.75 7.25 8 10.5l3.25-3.25M2.75 13.5h10.5",
  fold: "M5 6l3-3 3 3M5 10l3 3 3-3",
  hidden: "M3.5 7.25h9v6.5h-9zM5.5 7.25V4.75a2.5 2.5 0 0 1 5 0v2.5",
  left: "M10 3.5 5.5 8l4.5 4.5",
  letter: "M1.75 3.5h12.5v9H1.75zM2 4l6 4.75L14 4",
  light:
    "M8 5.25a2.75 2.75 0 1 0 0 5.5 2.75 2.75 0 0 0 0-5.5ZM8 1.5v1M8 13.5v1M1.5 8h1M13.5 8h1M3.4 3.4l.7.7M11.9 11.9l.7.7M3.4 12.6l.7-.7M11.9 4.1l.7-.7",
  plus: "M8 3.5v9M3.5 8h9",
  refresh: "M13.25 8a5.25 5.25 0 1 1-1.6-3.8L13.25 5.75M13.25 2.5v3.25H10",
  replay: "M5.5 2.75 2.5 5.75l3 3M2.5 5.75h7.25a3.75 3.75 0 0 1 0 7.5H6",
  right: "M6 3.5 10.5 8 6 12.5",
  search: "M7 2.25a4.75 4.75 0 1 0 0 9.5 4.75 4.75 0 0 0 0-9.5ZM10.5 10.5l3.25 3.25",
  stop: "M4 4h8v8H4z",
} as const;

export type IconName = keyof typeof PATHS;

export function Icon({ name }: { name: IconName }): JSX.Element {
  return (
    <svg class="icon" viewBox="0 0 16 16" aria-hidden="true">
      <path d={PATHS[name]} />
    </svg>
  );
}
