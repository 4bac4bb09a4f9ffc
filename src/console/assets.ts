import type { Handler } from "hono";
import { getMimeType } from "hono/utils/mime";
import { builtPage } from "./built-page.cjs";

/** Every file is in memory, so no request's path ever reaches the file system. */
export function serveAssets(): Handler<{ Bindings: { assetPrefix: string } }> {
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
    if (file === undefined) return c.notFound();
    const headers = { "Content-Type": getMimeType(name) ?? "text/plain" };
    if (name !== "index.html") return c.body(file, 200, headers);
    // The prefix is part of a parsed URL, where quotes and angle brackets are encoded.
    const prefix = c.env.assetPrefix.replaceAll("&", "&amp;");
    return c.body(
      file.toString().replace(/ (href|src)="/g, (start) => start + prefix),
      200,
      headers,
    );
  };
}
