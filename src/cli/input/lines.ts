import { isUtf8 } from "node:buffer";
import { isSpace } from "../../decode/json-scan.js";
import { damaged, UTF8 } from "./encoding.js";
import { CR, ByteCollector, LF } from "./byte-collector.js";
import type { Input } from "./input.js";
import type { InputProblem } from "./items.js";

/** Far above any broker's limit. It only keeps a file without line breaks from exhausting memory. */
const MAX_LINE_BYTES = 256 * 1024 * 1024;

export interface Line {
  readonly line: number;
  /** Without the line end. Untouched, unless the file had to be converted to UTF-8. */
  readonly bytes: Buffer;
}

/** The lines that are not blank, whatever they hold. */
export async function* readLines(input: Input): AsyncGenerator<Line | InputProblem> {
  const collector = new ByteCollector(MAX_LINE_BYTES);
  let line = 0;
  const finish = (): Line | InputProblem | undefined => {
    const bytes = collector.take();
    line++;
    if (bytes === undefined) return { line, problem: `The line is longer than ${MAX_LINE_BYTES} bytes.` };
    if (input.encoding !== UTF8 && !isUtf8(bytes)) return { line, problem: damaged(input.encoding) };
    return bytes.every(isSpace) ? undefined : { line, bytes };
  };

  let previous = LF;
  for await (const chunk of input.chunks()) {
    let start = 0;
    for (let end = lineEnd(chunk, 0); end < chunk.length; end = lineEnd(chunk, start)) {
      collector.add(chunk.subarray(start, end));
      start = end + 1;
      if (chunk[end] === LF && (chunk[end - 1] ?? previous) === CR) continue;
      const found = finish();
      if (found !== undefined) yield found;
    }
    collector.add(chunk.subarray(start));
    previous = chunk.at(-1) ?? previous;
  }
  const last = finish();
  if (last !== undefined) yield last;
}

function lineEnd(chunk: Buffer, from: number): number {
  let at = from;
  while (at < chunk.length && chunk[at] !== LF && chunk[at] !== CR) at++;
  return at;
}
