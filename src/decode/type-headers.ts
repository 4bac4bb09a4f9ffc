import { type HeaderList, headerValue } from "../records/record.js";

/** The type names in a record's headers, best first; empty if there are none. */
export function namesInHeaders(headers: HeaderList): string[] {
  if (headers.length === 0) return [];
  const own = headerValue(headers, "postroom-type");
  if (own?.trim()) return [own];
  const names = [
    headerValue(headers, "ce_type"),
    // Spring's header mapper writes a header that it passes on as a JSON string.
    headerValue(headers, "__TypeId__")?.replace(/^"(.*)"$/, "$1"),
    ...(headerValue(headers, "NServiceBus.EnclosedMessageTypes")?.split(";").map(withoutAssembly) ?? []),
  ];
  return names.filter((name): name is string => name !== undefined && name.trim() !== "");
}

export function idInHeaders(headers: HeaderList): string | undefined {
  return headers.length === 0 ? undefined : headerValue(headers, "ce_id") || undefined;
}

/** `Namespace.Class, Assembly, Version=…`. The arguments of a generic class have commas of their own. */
function withoutAssembly(name: string): string {
  const comma = name.indexOf(",", name.lastIndexOf("]") + 1);
  return comma < 0 ? name : name.slice(0, comma);
}
