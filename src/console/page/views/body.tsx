import type { JSX } from "preact";
import { useState } from "preact/hooks";
import { printableLines } from "../../../base/printable.js";
import type { Excerpt, Opened } from "../../protocol.js";
import { CopyButton } from "../parts/copy-button.js";
import { Icon } from "../parts/icon.js";
import { Segments } from "../parts/segments.js";
import { size } from "../words.js";
import { Payload } from "./payload.js";

type Form = "payload" | "raw" | "hex" | "original";

export function Body({
  opened: { letter, payload, unavailable, body, original },
}: {
  opened: Opened;
}): JSX.Element {
  const forms: (readonly [Form, string])[] = [];
  if (payload) forms.push(["payload", "Formatted"]);
  if (body?.text) forms.push(["raw", "Raw"]);
  // The bytes of a masked body are not the stored ones.
  if (body?.bytes && !letter.masked) forms.push(["hex", "Hex"]);
  if (original) forms.push(["original", "Before the edit"]);
  const [form, setForm] = useState<Form>(forms[0]?.[0] ?? "raw");
  const excerpt = form === "original" ? original : body;
  const text = form === "payload" ? payload?.text : form === "hex" ? null : excerpt?.text;

  return (
    <section class="card body">
      <header>
        <h2>{form === "payload" ? "Payload" : "Body"}</h2>
        <p>
          {excerpt && !letter.masked && size(excerpt.bytes)}
          {form === "payload" && payload?.origin === "part" && !letter.masked && ", out of its envelope"}
          {form === "payload" && payload?.origin === "decoded" && !letter.masked && ", decoded"}
        </p>
        {forms.length > 1 && (
          <Segments label="Form of the body" choices={forms} chosen={form} onChoose={setForm} />
        )}
        {text && !excerpt?.isTextCut && <CopyButton text={text} what="it" />}
      </header>
      {form === "payload" && payload ? (
        <Payload view={payload} />
      ) : excerpt === null || excerpt.bytes === 0 ? (
        <p class="aside">{excerpt ? "The body is empty." : "There is no body: the record is a tombstone."}</p>
      ) : typeof text === "string" ? (
        <>
          <pre class="raw">{printableLines(text)}</pre>
          {excerpt.isTextCut && <p class="aside">This is only the start. An export has all of it.</p>}
        </>
      ) : (
        <Hex excerpt={excerpt} />
      )}
      {unavailable !== undefined && <p class="aside">{unavailable}</p>}
      {letter.masked && (
        <p class="aside">
          <Icon name="hidden" /> Masked: {letter.redact?.join(", ")}. A replay sends the stored values.
        </p>
      )}
    </section>
  );
}

function Hex({ excerpt }: { excerpt: Excerpt }): JSX.Element {
  const bytes = atob(excerpt.base64);
  const rows = bytes.match(/[^]{1,16}/g) ?? [];
  const hex = (value: number, digits: number): string => value.toString(16).padStart(digits, "0");
  const spelt = (part: string): string =>
    part.replace(/[^]/g, (byte) => `${hex(byte.charCodeAt(0), 2)} `).padEnd(24);
  return (
    <>
      <pre class="hex" tabIndex={0} role="group" aria-label="The bytes in hexadecimal">
        {rows.map((row, at) => (
          <div>
            <span class="muted">{hex(at * 16, 6)}</span>
            {`  ${spelt(row.slice(0, 8))} ${spelt(row.slice(8))} `}
            <span class="json-text">{row.replace(/[^ -~]/g, "·")}</span>
          </div>
        ))}
      </pre>
      {bytes.length < excerpt.bytes && (
        <p class="aside">These are the first {size(bytes.length)}. An export has all.</p>
      )}
    </>
  );
}
