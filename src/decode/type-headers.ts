import { type HeaderList, headerValue } from "../records/record.js";

/** The type names in a record's headers, best first; empty if there are none. */
export function namesInHeaders(headers: HeaderList): string[] {
  const names: string[] = [];
  if (headers.length === 0) return names;
  add(names, headerValue(headers, "postroom-type"));
  if (names.length > 0) return names;
  add(names, headerValue(headers, "ce_type"));
  const spring = headerValue(headers, "__TypeId__");
  // Spring's header mapper writes a header that it passes on as a JSON string.
  add(names, spring?.startsWith('"') && spring.endsWith('"') ? spring.slice(1, -1) : spring);
  const enclosed = headerValue(headers, "NServiceBus.EnclosedMessageTypes");
  if (enclosed !== undefined) for (const name of enclosed.split(";")) add(names, withoutAssembly(name));
  return names;
}

function add(names: string[], name: string | undefined): void {
  if (name !== undefined && name.trim() !== "") names.push(name);
}

export function idInHeaders(headers: HeaderList): string | undefined {
  return headers.length === 0 ? undefined : headerValue(headers, "ce_id") || undefined;
}

/** `Namespace.Class, Assembly, Version=…`. The arguments of a generic class have commas of their own. */
function withoutAssembly(name: string): string {
  const comma = name.indexOf(",", name.lastIndexOf("]") + 1);
  return comma < 0 ? name : name.slice(0, comma);
}
