import { readFile } from "node:fs/promises";
import { type Node, type ParseError, parseTree, printParseErrorCode } from "jsonc-parser";
import { ConfigError } from "../base/config-error.js";
import { errorMessage } from "../base/describe-error.js";

/**
 * Returns a rule file's content, not yet validated. Throws a ConfigError if it is not JSON. Errors refer to the
 * file as `name`.
 */
export async function readRuleFile(path: string, name: string): Promise<unknown> {
  try {
    return parse(decode(await readFile(path), name), name);
  } catch (error) {
    if (error instanceof ConfigError) throw error;
    throw new ConfigError(`${name}: The rule file cannot be read: ${errorMessage(error)}`, { cause: error });
  }
}

function decode(bytes: Buffer, name: string): string {
  const mark = bytes.toString("hex", 0, 2);
  try {
    if (mark === "feff") bytes.swap16();
    const encoding = mark === "feff" || mark === "fffe" ? "utf-16le" : "utf-8";
    return new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch {
    throw new ConfigError(
      `${name}: The rule file is neither UTF-8 nor UTF-16 with a byte-order mark. Save it as UTF-8.`,
    );
  }
}

function parse(text: string, name: string): unknown {
  const syntaxError = (offset: number, what: string): ConfigError => {
    const lines = text.slice(0, offset).split("\n");
    return new ConfigError(
      `${name}, line ${lines.length}, column ${(lines.at(-1)?.length ?? 0) + 1}: ${what}`,
    );
  };

  const errors: ParseError[] = [];
  const root = parseTree(text, errors, { disallowComments: true });
  const [first] = errors;
  if (first || !root) {
    const code = first ? printParseErrorCode(first.error) : "ValueExpected";
    throw syntaxError(
      first?.offset ?? 0,
      `The rule file is not JSON: ${code.replace(/\B[A-Z]/g, " $&").toLowerCase()}.`,
    );
  }

  const valueOf = (node: Node): unknown => {
    if (node.type === "array") return node.children?.map(valueOf);
    if (node.type === "number") return exactNumber(text.slice(node.offset, node.offset + node.length));
    if (node.type !== "object") return node.value;
    const fields = new Map<string, unknown>();
    for (const property of node.children ?? []) {
      const [key, value] = property.children as [Node, Node];
      const field = key.value as string;
      // JSON.parse would keep only the last duplicate, and so silently drop a condition.
      if (fields.has(field))
        throw syntaxError(key.offset, `"${field}" is given twice in one object. Merge the two, or use $and.`);
      fields.set(field, valueOf(value));
    }
    return Object.fromEntries(fields);
  };
  return valueOf(root);
}

/** As in a payload, an integer beyond 2^53 is a bigint. */
function exactNumber(source: string): number | bigint {
  const value = Number(source);
  return Number.isSafeInteger(value) || !/^-?\d+$/.test(source) ? value : BigInt(source);
}
