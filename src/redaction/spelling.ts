// A value is quoted in many spellings: in another letter case, escaped for JSON once or twice, or encoded for
// a URL. Listing them all would multiply the cost, so secrets and text are both read through one reader that
// gives every spelling the same characters.

const BACKSLASH = 0x5c;
const PERCENT = 0x25;
const SPACE = 0x20;

/** What `read` returns when no character is left. */
export const END = -1;

/** The bounds on repeats keep the cost of one character constant. */
const ESCAPE = /(?:\\|%5c){1,32}(?:u([\da-f]{4})|x([\da-f]{2})|([bfnrtv]))?/iy;
const ENCODED =
  /%(?:25){0,8}([0-7][\da-f]|[cd][\da-f]%[\da-f]{2}|e[\da-f](?:%[\da-f]{2}){2}|f[0-4](?:%[\da-f]{2}){3})/iy;
const CONTROLS: Readonly<Record<string, number>> = { b: 8, t: 9, n: 10, v: 11, f: 12, r: 13 };

let folded: Uint16Array | undefined;

function fold(code: number): number {
  // A query string writes a space as a plus sign.
  if (code < 0x80) return code >= 0x41 && code <= 0x5a ? code + 0x20 : code === 0x2b ? SPACE : code;
  folded ??= new Uint16Array(0x10000);
  return (folded[code] ||= String.fromCharCode(code).toUpperCase().toLowerCase().charCodeAt(0));
}

/** Reads one character at a time, without its letter case and with its escapes undone. */
export class Reader {
  /** The offset after the character that was read last. */
  next = 0;

  read(text: string, at: number, end: number): number {
    if (at >= end) return END;
    const code = text.charCodeAt(at);
    if (code === BACKSLASH || code === PERCENT || (code & 0xfc00) === 0xd800) {
      return this.#readEscaped(text, at, end);
    }
    this.next = at + 1;
    return fold(code);
  }

  #readEscaped(text: string, from: number, end: number): number {
    let at = from;
    // Backslashes that escape nothing are passed over, and so is the first half of a surrogate pair.
    for (let passed = 0; at < end; passed++) {
      const code = this.#decode(text, at, end);
      if (passed === 3 || (code !== BACKSLASH && (code & 0xfc00) !== 0xd800)) return fold(code);
      at = this.next;
    }
    return END;
  }

  #decode(text: string, at: number, end: number): number {
    const code = text.charCodeAt(at);
    this.next = at + 1;
    if (code !== BACKSLASH && code !== PERCENT) return code;
    ESCAPE.lastIndex = ENCODED.lastIndex = at;
    const escape = ESCAPE.exec(text);
    if (escape && ESCAPE.lastIndex <= end) {
      this.next = ESCAPE.lastIndex;
      const hex = escape[1] ?? escape[2];
      return hex ? Number.parseInt(hex, 16) : (CONTROLS[escape[3]?.toLowerCase() ?? ""] ?? BACKSLASH);
    }
    const bytes = ENCODED.exec(text)?.[1];
    if (bytes === undefined || ENCODED.lastIndex > end) return code;
    this.next = ENCODED.lastIndex;
    const char = Buffer.from(bytes.replaceAll("%", ""), "hex").toString();
    return char.charCodeAt(char.length - 1);
  }
}
