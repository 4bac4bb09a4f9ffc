// Restores a request that the host application has changed, by stripping its path or by parsing its body.
import type { Readable } from "node:stream";
import { HTTPException } from "hono/http-exception";

/** Node's request, with the fields that Express, Nest and their like add. */
interface NodeRequest extends Readable {
  readonly originalUrl?: unknown;
  readonly body?: unknown;
  readonly rawBody?: unknown;
}

type Body = RequestInit["body"];

export function isWithin(path: string, base: string): boolean {
  return path === base || path.startsWith(`${base}/`);
}

/**
 * Rewrites the request as if the console were at the root path, and returns the relative path to the page's
 * files.
 */
export function relocate(request: Request, base: string): { request: Request; assetPrefix: string } {
  const url = new URL(request.url);
  // A redirect to the path with a slash would loop in frameworks that remove such slashes.
  const assetPrefix = url.pathname === base ? `.${base.slice(base.lastIndexOf("/"))}/` : "";
  url.pathname = url.pathname.slice(base.length) || "/";
  const body = (): Body => (request.bodyUsed ? lostBody() : request.clone().body);
  return { request: copyOf(request, url, body), assetPrefix };
}

/** The request as the browser sent it, and the part of its path that the application's router has removed. */
export function fromNode(request: Request, incoming: NodeRequest): [request: Request, mountPath: string] {
  const routed = new URL(request.url);
  const { originalUrl } = incoming;
  const url =
    typeof originalUrl === "string" && originalUrl.startsWith("/")
      ? new URL(routed.origin + originalUrl)
      : routed;
  // A router turns an empty rest of the path into "/".
  const rest = routed.pathname === "/" && !url.pathname.endsWith("/") ? "" : routed.pathname;
  const body = (): Body => (incoming.readableDidRead ? parsedBody(incoming) : request.body);
  // Any other difference is a rewrite, and the application means the new path.
  if (!url.pathname.endsWith(rest)) return [copyOf(request, routed, body), ""];
  return [copyOf(request, url, body), url.pathname.slice(0, url.pathname.length - rest.length)];
}

function copyOf({ method, headers, signal }: Request, url: URL, body: () => Body): Request {
  const hasBody = method !== "GET" && method !== "HEAD";
  return new Request(url, { method, headers, signal, ...(hasBody && { body: body(), duplex: "half" }) });
}

/** Payloads and patches travel as strings inside the JSON, so a parser has rounded none of their numbers. */
function parsedBody({ rawBody, body }: NodeRequest): Body {
  const kept = Buffer.isBuffer(rawBody) ? rawBody : body;
  if (kept === undefined) return lostBody();
  return typeof kept === "string" || Buffer.isBuffer(kept) ? kept : JSON.stringify(kept);
}

/** A body that fails only when it is read, so that the guards still respond first. */
function lostBody(): ReadableStream {
  const message =
    "The application read this request's body before the console got it. Mount the console before the body " +
    "parser, or pass the body on: `request.raw.body = request.body` in Fastify, `cloneRawRequest` in Hono.";
  return new ReadableStream({ start: (stream) => stream.error(new HTTPException(500, { message })) });
}
