// An error's wording without its data. Everything that varies becomes the same blank, so that an id which
// looks like a number in one message and like a host in the next still gives one pattern.

const BLANK = "#";

/** Only the start of an error is used, since long errors are truncated at varying points in their text. */
const MAX_INPUT = 2048;
const MAX_PATTERN = 300;

const words = (list: string): string => list.trim().split(/\s+/).join("|");

/** What follows one of these in quotes is a name in the code: `reading 'total'`, `column "price"`. */
const NAMES_CODE = new RegExp(
  `\\b(?:${words(`reading setting property properties field key keys column table relation constraint index
    schema database collection module package function method class variable option parameter argument
    attribute header config permission scope service step error code reason`)})\\W{0,4}$`,
  "i",
);

/** These words are part of the error's wording, even if the payload happens to contain one as a value. */
const WORDING = new RegExp(
  `^(?:${words(`the and for not was has are with from error errors fail fails failed failure timeout refused
    reset denied declined rejected invalid valid missing unknown found closed open down unavailable expired
    forbidden unauthorized locked full empty null undefined true false string number object array boolean
    required connection request response status user order payment account message`)})$`,
  "i",
);

const QUOTED =
  /(?<![\p{L}\p{N}])(?:"((?:[^"\\\n]|\\.)*)"|'([^'\n]*)'|`([^`\n]*)`|“([^”\n]*)”)(?![\p{L}\p{N}])/gu;
const WORD_OR_NAME = /^(?:\p{L}?[\p{Ll}-]*|\p{Lu}+|\p{Lu}[\p{L}'.-]*(?: \p{Lu}[\p{L}'.-]*)+)$/u;

const DAYS = "(?:Mon|Tues?|Wed(?:nes)?|Thu(?:rs)?|Fri|Sat(?:ur)?|Sun)(?:day)?";
const MONTHS = `(?:${words(`Jan(?:uary)? Feb(?:ruary)? Mar(?:ch)? Apr(?:il)? May June? July? Aug(?:ust)?
  Sep(?:t|tember)? Oct(?:ober)? Nov(?:ember)? Dec(?:ember)?`)})`;
const DOMAINS = words(`com net org io dev app cloud co eu us uk de fr local localdomain internal lan corp svc
  consul example test invalid`);
const UNITS = words(`ms s m h milliseconds? seconds? secs? minutes? mins? hours? days? bytes? [kKMGT]?i?B
  AM PM am pm UTC GMT`);

/**
 * Patterns for variable data. Longer patterns come first, because later ones remove the digits that they
 * match.
 */
const DATA = [
  /\b[a-z][a-z\d+.-]{0,20}:\/\/[^\s"'`<>)]*[^\s"'`<>).,:;]/gi,
  /(?<![\w.+#-])[\w.+#-]+@[\w#-]+(?:\.[\w#-]+)*/g,
  /(?<=GMT[+-]\d{4}) \([\w ]+\)/g,
  new RegExp(`\\b(?:${DAYS},? )?(?:\\d{1,2} ${MONTHS}\\b|${MONTHS} (?=\\d))`, "g"),
  /(?<![\w:])(?:[\da-f]{0,4}:){2,7}[\da-f]{1,4}\b/gi,
  /(?<![\w.#-])[\w.#-]+:\d{2,5}\b/g,
  /(?<=\b(?:ENOTFOUND|EAI_AGAIN|ECONNREFUSED|ETIMEDOUT|EHOSTUNREACH|[Hh]ost(?:name)?[:=]) ?)(?!\s)[\w.#-]+/g,
  new RegExp(`(?<![\\w.#-])(?:[\\w#-]+\\.)+(?:${DOMAINS})(?![\\w-]|\\.\\w| is not (?:a|iterable))`, "g"),
  /\blocalhost\b/g,
  /(?<![\w+/-])[\w+/-]{20,}={1,2}(?![\w"'#=])/g,
];

const TOKEN = /[\w#]+(?:[.-]+[\w#]+)*/g;
const UNIT = new RegExp(`# ?(?:${UNITS})\\b`, "g");

/** `message` with ids, numbers, times, hosts and `values` blanked out. */
export function errorPattern(message: string, values: ReadonlySet<string>): string {
  let text = message.slice(0, MAX_INPUT).replace(QUOTED, (quoted: string, ...rest: unknown[]) => {
    const [at, whole] = rest.slice(4) as [number, string];
    const isKey =
      quoted.startsWith('"') && whole[at + quoted.length] === ":" && /[{,]\s*$/.test(whole.slice(0, at));
    return !isKey && isData(quoted.slice(1, -1), whole.slice(Math.max(at - 24, 0), at), values)
      ? BLANK
      : quoted;
  });
  for (const value of [...values].sort((a, b) => b.length - a.length)) text = withoutValue(text, value);
  for (const shape of DATA) text = text.replace(shape, BLANK);
  return text
    .replace(TOKEN, (token) => (isIdentifier(token) ? BLANK : token))
    .replace(UNIT, BLANK)
    .replace(/["'`[(<$€£+-]*#["'`\])>%=]*/g, BLANK)
    .replace(/#(?:[\s,;:./|+-]*#)+/g, BLANK)
    .replace(/(# [a-z]+?)s\b/g, "$1")
    .replace(/\s+/g, " ")
    .trim()
    .slice(0, MAX_PATTERN);
}

/** A dotted path without its array indexes and the keys that are ids. `address2` stays. */
export function pathPattern(path: string): string {
  const isName = (key: string): boolean => /^\D+\d?\D*$/.test(key) && !/^[a-f\d-]{8,}$|@/i.test(key);
  return path
    .split(".")
    .map((key) => (key === "" || isName(key) ? key : "*"))
    .join(".");
}

function isData(quoted: string, before: string, values: ReadonlySet<string>): boolean {
  if (values.has(quoted)) return true;
  return WORD_OR_NAME.test(quoted) && !NAMES_CODE.test(before);
}

/**
 * Removes an unquoted value only if it looks like a name, because a phrase may be the error's own wording.
 */
function withoutValue(text: string, value: string): string {
  const isPhrase = value.includes(" ") && !WORD_OR_NAME.test(value);
  if (value.length < 3 || value === text || isPhrase || WORDING.test(value)) return text;
  const isWord = (char: string | undefined): boolean => char !== undefined && /[\p{L}\p{N}_]/u.test(char);
  return text.replaceAll(value, (found, at: number) =>
    isWord(text[at - 1]) || isWord(text[at + found.length]) ? found : BLANK,
  );
}

/** True if the token has a digit, is hexadecimal, or mixes upper and lower case like a random id. */
function isIdentifier(token: string): boolean {
  if (/[\d#]/.test(token) || /(?:^|[_-])(?:[a-f]{6,}|[A-F]{6,})$/.test(token)) return true;
  const [upper, lower] = [token.replace(/[^A-Z]/g, "").length, token.replace(/[^a-z]/g, "").length];
  return token.length >= 10 && lower >= 2 && upper * 3 >= token.length && !/[A-Z][a-z]{4}/.test(token);
}
