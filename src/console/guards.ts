import type { MiddlewareHandler } from "hono";
import { HTTPException } from "hono/http-exception";
import { SIGN_IN_STYLE_HASH } from "./sign-in.js";

const POLICY = [
  "default-src 'none'",
  "script-src 'self'",
  `style-src 'self' '${SIGN_IN_STYLE_HASH}'`,
  "font-src 'self'",
  "img-src 'self'",
  "connect-src 'self'",
  "form-action 'self'",
  "base-uri 'none'",
  "frame-ancestors 'none'",
  // With no Trusted Types policy allowed, the browser refuses to turn any string into markup.
  "require-trusted-types-for 'script'",
  "trusted-types 'none'",
].join("; ");

const HEADERS = {
  "Content-Security-Policy": POLICY,
  "X-Content-Type-Options": "nosniff",
  "Cross-Origin-Resource-Policy": "same-origin",
  "Referrer-Policy": "same-origin",
  "Cache-Control": "no-store",
};

export const strictHeaders: MiddlewareHandler = async (c, next) => {
  await next();
  for (const [name, value] of Object.entries(HEADERS)) c.header(name, value);
};

/** The response to a request that is refused before it reaches the routes. */
export function errorResponse(status: number, error: string): Response {
  return Response.json({ error }, { status, headers: HEADERS });
}

export function isLoopback(name: string): boolean {
  return /^(localhost|127(\.\d{1,3}){3}|::1|\[::1\])$/i.test(name);
}

/**
 * Guards against cross-site requests and DNS rebinding. A site can point its own name at 127.0.0.1, so a
 * console with no token and no `authorize` accepts only loopback host names. Any port is allowed, since a
 * tunnel may change it.
 */
export function ownPageOnly(loopbackOnly: boolean): MiddlewareHandler {
  return async (c, next) => {
    // HTTP/2 has no Host header, and nor has a Request that was made in code.
    const host = c.req.header("host") ?? new URL(c.req.url).host;
    if (loopbackOnly && !isLoopback(host.replace(/:\d+$/, ""))) {
      throw refusal("This console answers only to localhost. For another name, give it a token.");
    }
    const [origin, site] = [c.req.header("origin"), c.req.header("sec-fetch-site")];
    const isForeign =
      (origin !== undefined && origin.replace(/^https?:\/\//, "") !== host.toLowerCase()) ||
      // Any page may link to the console, but not to its data.
      (c.req.path.startsWith("/api/") && (site === "cross-site" || site === "same-site"));
    if (isForeign) {
      throw refusal("The request came from another site. A proxy must pass the Host header on unchanged.");
    }
    // A form on another site cannot send this type.
    if (c.req.method === "POST" && !/^application\/json\s*(;|$)/i.test(c.req.header("content-type") ?? "")) {
      throw new HTTPException(415, { message: "Send JSON, with Content-Type: application/json." });
    }
    await next();
  };
}

function refusal(message: string): HTTPException {
  return new HTTPException(403, { message });
}
