import * as json from "../../decode/json-scan.js";
import { CR, ByteCollector, LF } from "./byte-collector.js";

const { BACKSLASH, CLOSE_ARRAY, CLOSE_OBJECT, COLON, COMMA, OPEN_ARRAY, OPEN_OBJECT, QUOTE, isSpace } = json;

/** What MS-DOS tools put at the end of a file. */
const END_OF_FILE = 0x1a;

export interface Place {
  /** The line number, starting at 1. */
  readonly line: number;
  /** The position, starting at 1, if the item is an element of an array. */
  readonly index?: number | undefined;
}

/** The bytes of what should be one JSON value; undefined if they are past the limit. */
export interface Piece extends Place {
  readonly bytes: Buffer | undefined;
  readonly lastLine: number;
}

export interface InputProblem extends Place {
  /** Whole sentences, safe for a terminal. */
  readonly problem: string;
}

/**
 * Cuts UTF-8 into values by their brackets alone: the elements of one array, or else values that follow each
 * other, whether each takes one line or many. It continues after a syntax error, so that all errors can be
 * reported.
 */
export class Splitter {
  readonly #isArray: boolean;
  readonly #collector: ByteCollector;
  #found: (Piece | InputProblem)[] = [];
  #line = 1;
  #previous = LF;

  /** Between the elements of an array: what came last, and on which line. */
  #after: "nothing" | "opening" | "element" | "comma" | "closing" | "excess" = "nothing";
  #afterLine = 1;
  #index = 0;

  /** The first byte of the current value, or -1. */
  #first = -1;
  #firstLine = 1;
  /** The last byte of the current value that is not whitespace. */
  #last = 0;
  #depth = 0;
  #inString = false;
  #escaped = false;

  constructor(isArray: boolean, maxBytes: number) {
    this.#isArray = isArray;
    this.#collector = new ByteCollector(maxBytes);
  }

  write(chunk: Buffer): (Piece | InputProblem)[] {
    let start = 0;
    for (let at = 0; at < chunk.length; at++) {
      if (this.#inString && !this.#escaped) at = skipPlainText(chunk, at);
      const byte = chunk[at] as number;
      if (this.#first >= 0 && this.#endsBefore(byte)) {
        this.#collector.add(chunk.subarray(start, at));
        this.#finish();
      }
      if (this.#first < 0 && this.#begins(byte)) start = at;
      if (this.#first >= 0) this.#follow(byte);
      if (byte === CR || (byte === LF && this.#previous !== CR)) this.#line++;
      this.#previous = byte;
    }
    if (this.#first >= 0) this.#collector.add(chunk.subarray(start));
    return this.#found.splice(0);
  }

  end(): (Piece | InputProblem)[] {
    const isCutInValue = this.#first >= 0 && this.#depth > 0;
    if (this.#first >= 0) this.#finish();
    if (this.#isArray && !isCutInValue && this.#after !== "closing" && this.#after !== "excess") {
      this.#report("The array has no closing ]. The file may be cut short.", this.#afterLine);
    }
    return this.#found.splice(0);
  }

  #endsBefore(byte: number): boolean {
    const endsLine = byte === LF || byte === CR;
    if (this.#inString && !endsLine) return false;
    if (this.#depth > 0) {
      // A line of JSON Lines that is cut short must not swallow the rest of the file.
      if (byte !== OPEN_OBJECT || (this.#previous !== LF && this.#previous !== CR)) return false;
      return this.#last !== OPEN_ARRAY && this.#last !== COMMA && this.#last !== COLON;
    }
    if (endsLine || byte === END_OF_FILE) return true;
    if (byte === OPEN_OBJECT && this.#first === OPEN_OBJECT && this.#last === CLOSE_OBJECT) return true;
    return this.#isArray && (byte === COMMA || byte === CLOSE_ARRAY);
  }

  #follow(byte: number): void {
    if (this.#inString) {
      if (byte === LF || byte === CR || (byte === QUOTE && !this.#escaped)) this.#inString = false;
      this.#escaped = this.#inString && byte === BACKSLASH && !this.#escaped;
    } else if (!isSpace(byte)) {
      this.#last = byte;
      if (byte === QUOTE) this.#inString = true;
      else if (byte === OPEN_OBJECT || byte === OPEN_ARRAY) this.#depth++;
      else if (byte === CLOSE_OBJECT || byte === CLOSE_ARRAY) this.#depth--;
    }
  }

  #begins(byte: number): boolean {
    if (isSpace(byte) || byte === END_OF_FILE || (this.#isArray && !this.#beginsElement(byte))) return false;
    this.#first = byte;
    this.#firstLine = this.#line;
    this.#depth = 0;
    this.#inString = this.#escaped = false;
    return true;
  }

  #beginsElement(byte: number): boolean {
    const after = this.#after;
    if (after === "nothing") this.#after = "opening";
    else if (after === "closing" || after === "excess") {
      if (after === "closing") this.#report("More text follows the array. A file may hold only one.");
      this.#after = "excess";
    } else if (byte === CLOSE_ARRAY) {
      if (after === "comma")
        this.#report("There is a trailing comma, which JSON does not allow.", this.#afterLine);
      this.#after = "closing";
    } else if (byte === COMMA) {
      if (after !== "element") this.#report("There is a comma with no item before it.");
      this.#after = "comma";
    } else {
      if (after === "element") this.#report("A comma is missing after this line's item.", this.#afterLine);
      this.#after = "element";
      return true;
    }
    this.#afterLine = this.#line;
    return false;
  }

  #finish(): void {
    const index = this.#isArray ? ++this.#index : undefined;
    this.#found.push({ line: this.#firstLine, lastLine: this.#line, index, bytes: this.#collector.take() });
    this.#first = -1;
    this.#inString = false;
    this.#afterLine = this.#line;
  }

  #report(problem: string, line = this.#line): void {
    this.#found.push({ line, problem });
  }
}

/** Finds the next byte that is significant inside a string, or else the last byte of the chunk. */
function skipPlainText(chunk: Buffer, from: number): number {
  let at = from;
  for (const last = chunk.length - 1; at < last; at++) {
    const byte = chunk[at] as number;
    if (byte === QUOTE || byte === BACKSLASH || byte <= CR) break;
  }
  return at;
}
