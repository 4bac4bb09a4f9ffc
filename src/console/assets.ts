import type { Handler } from "hono";
import { getMimeType } from "hono/utils/mime";
import { builtPage } from "./built-page.cjs";

/** Every file is in memory, so no request's path ever reaches the file system. */
export function serveAssets(): Handler {
  let page: Record<string, string>;
  try {
    page = builtPage();
  } catch (cause) {
    throw new Error("The console's page has not been built. Run `npm run build`.", { cause });
  }
  const files = new Map(Object.entries(page).map(([name, bytes]) => [name, Buffer.from(bytes, "base64")]));
  return (c) => {
    const name = c.req.path.slice(1) || "index.html";
    const file = files.get(name);
    return file ? c.body(file, 200, { "Content-Type": getMimeType(name) ?? "text/plain" }) : c.notFound();
  };
}
