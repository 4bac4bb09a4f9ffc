import { readdir, readFile } from "node:fs/promises";
import type { Handler } from "hono";
import { getMimeType } from "hono/utils/mime";

/** Written by tools/build-console.js. */
const FOLDER = new URL("assets/", import.meta.url);

/** Every file is read at the start, so no request's path ever reaches the file system. */
export async function serveAssets(): Promise<Handler> {
  const names = await readdir(FOLDER).catch((cause: unknown) => {
    throw new Error("The console's page has not been built. Run `npm run build`.", { cause });
  });
  const files = new Map<string, Uint8Array<ArrayBuffer>>();
  for (const name of names) files.set(name, new Uint8Array(await readFile(new URL(name, FOLDER))));
  return (c) => {
    const name = c.req.path.slice(1) || "index.html";
    const file = files.get(name);
    return file ? c.body(file, 200, { "Content-Type": getMimeType(name) ?? "text/plain" }) : c.notFound();
  };
}
