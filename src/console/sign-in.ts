import { createHash } from "node:crypto";
import { html, raw } from "hono/html";

// Inline, since the stylesheet is behind the token too.
const STYLE = `
:root { color-scheme: light dark; font: 15px/1.5 system-ui, sans-serif; }
body { margin: 0; min-height: 100vh; display: grid; place-items: center;
  background: light-dark(#f7f6f2, #121316); color: light-dark(#1c1d21, #e9e8e4); }
main { width: min(340px, 100vw - 96px); padding: 28px 32px 32px; border-radius: 12px;
  background: light-dark(#fff, #1a1b20); border: 1px solid light-dark(#e4e1d9, #2c2e36); }
h1 { margin: 0; font-size: 20px; letter-spacing: -0.02em; }
p { margin: 6px 0 20px; color: light-dark(#5f6068, #a1a3ad); }
p[role] { margin: 8px 0 0; color: light-dark(#b92c22, #ff9188); }
label { font-weight: 600; font-size: 13px; }
input, button { box-sizing: border-box; width: 100%; margin-top: 6px; padding: 8px 12px; font: inherit;
  border-radius: 7px; border: 1px solid #8b8c94; background: none; }
input:focus { outline: 2px solid light-dark(#2648c9, #93abff); outline-offset: -1px; }
button { margin-top: 16px; border: 0; background: #2648c9; color: #fff; font-weight: 600; cursor: pointer; }`;

export const SIGN_IN_STYLE_HASH = `sha256-${createHash("sha256").update(STYLE).digest("base64")}`;

/** The body of a 401. The form carries the query on, so that a shared link still leads to its view. */
export function signInPage(query: URLSearchParams): ReturnType<typeof html> {
  const view = [...query].filter(([name]) => name !== "token");
  return html`<!doctype html>
    <html lang="en">
      <meta charset="utf-8" />
      <meta name="viewport" content="width=device-width, initial-scale=1" />
      <title>Sign in · postroom</title>
      ${raw(`<style>${STYLE}</style>`)}
      <main>
        <h1>postroom</h1>
        <p>This console asks for its token.</p>
        <form>
          ${view.map(([name, value]) => html`<input type="hidden" name="${name}" value="${value}" />`)}
          <label for="token">Token</label>
          <input id="token" name="token" type="password" required autofocus />
          ${query.has("token") && html`<p role="alert">The token is incorrect.</p>`}
          <button>Open the console</button>
        </form>
      </main>
    </html>`;
}
