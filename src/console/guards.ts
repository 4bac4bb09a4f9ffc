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
  // With no policy allowed, the browser refuses to turn any text into markup.
  "require-trusted-types-for 'script'",
  "trusted-types 'none'",
].join("; ");

export const strictHeaders: MiddlewareHandler = async (c, next) => {
  await next();
  c.header("Content-Security-Policy", POLICY);
  c.header("X-Content-Type-Options", "nosniff");
  c.header("Cross-Origin-Resource-Policy", "same-origin");
  c.header("Referrer-Policy", "same-origin");
  c.header("Cache-Control", "no-store");
};

export function isLoopback(name: string): boolean {
  return /^(localhost|127(\.\d{1,3}){3}|::1|\[::1\])$/i.test(name);
}

/**
 * Keeps other sites' pages out. A site can point its own name at 127.0.0.1, so a console on loopback answers
 * only to loopback's names, on any port, as a tunnel may change that. Elsewhere the token does that job.
 */
export function ownPageOnly(isLocal: boolean): MiddlewareHandler {
  return async (c, next) => {
    const host = c.req.header("host") ?? "";
    if (isLocal && !isLoopback(host.replace(/:\d+$/, ""))) {
      throw refusal("This console answers only to localhost. For another name, give it --host and a token.");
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
