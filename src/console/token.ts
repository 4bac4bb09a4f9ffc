import { createHmac, timingSafeEqual } from "node:crypto";
import type { MiddlewareHandler } from "hono";
import { getCookie, setCookie } from "hono/cookie";
import { signInPage } from "./sign-in.js";

/**
 * Accepts the token as a bearer token, or as `?token=` on the page itself, which is exchanged for a cookie.
 */
export function requireToken(token: string): MiddlewareHandler {
  // Browsers share a host's cookies across ports, so the cookie's name and value are both derived from the
  // token.
  const pass = digest(token, "cookie").toString("base64url");
  const cookie = `postroom-${digest(token, "name").toString("hex", 0, 2)}`;
  return async (c, next) => {
    const linked = c.req.path === "/" ? c.req.query("token") : undefined;
    const bearer = /^Bearer +(.+)$/i.exec(c.req.header("authorization") ?? "")?.[1];
    // In a query a plus sign means a space, and people paste base64 into links as it is.
    if (equals(linked?.replaceAll(" ", "+"), token)) {
      const secure = c.req.header("x-forwarded-proto") === "https";
      // Lax, so that a link from a ticket opens. A GET changes nothing.
      setCookie(c, cookie, pass, { httpOnly: true, sameSite: "Lax", secure });
    } else if (!equals(bearer, token) && !equals(getCookie(c, cookie), pass)) {
      c.header("WWW-Authenticate", 'Bearer realm="postroom"');
      if (c.req.path === "/") return c.html(signInPage(new URL(c.req.url).searchParams), 401);
      return c.json({ error: "This console needs its token. Reload the page to enter it." }, 401);
    }
    return next();
  };
}

function digest(key: string, purpose: string): Buffer {
  return createHmac("sha256", key).update(purpose).digest();
}

function equals(given: string | undefined, secret: string): boolean {
  return given !== undefined && timingSafeEqual(digest("compare", given), digest("compare", secret));
}
