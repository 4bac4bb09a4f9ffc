// Who may do what through createConsole. The routes are read from the router, so a new one is covered at once.
import { createRequire } from "node:module";
import { join } from "node:path";
import { build } from "esbuild";
import { beforeAll, expect, test } from "vitest";
import { createApi } from "../../src/console/api.js";
import { project, ROOT, startNode } from "../support/cli.js";
import { until } from "../support/wait.js";
import { builtConsole, CARD, fileCleanUp, payment, payments, scene } from "./scene.js";

const { room, fail, letters } = scene(fileCleanUp());
const METHODS = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"];
const BASE = "https://app.test/ops";
let createConsole;
let letter;

beforeAll(async () => {
  ({ createConsole } = await builtConsole());
  [letter] = await fail(payments(3));
  await room.sendRaw([payment(7)]);
});

function client(options, create = createConsole) {
  const { fetch, close } = create(room, { authorize: () => true, basePath: "/ops", ...options });
  const ask = (path: string, { method = "GET", body = {}, headers = {} } = {}) =>
    fetch(
      new Request(BASE + path, {
        method,
        headers: { "content-type": "application/json", ...headers },
        body: /GET|HEAD/.test(method) ? null : JSON.stringify(body),
      }),
    );
  const json = async (path: string, body?: object) =>
    (await ask(path, body && { method: "POST", body })).json();
  return { fetch, ask, json, close };
}

/** Every route and some files, with ids and parameters that exist. */
async function everyPath({ json }) {
  const { id: search } = await json("/api/search?queue=default");
  const { id: job } = await json("/api/jobs", { kind: "dry-run", search });
  const routes = createApi({ room, options: {} }).routes.filter(({ method }) => method !== "ALL");
  expect(routes.length).toBeGreaterThan(10);
  const paths = routes.map(({ path }) => {
    const query = {
      "/letter": `&id=${letter.id}`,
      "/check": `&id=${letter.id}`,
      "/search/:id/page": "&from=0&size=9",
    };
    return `/api${path.replace(":id", path.startsWith("/jobs") ? job : search)}?queue=default${query[path] ?? ""}`;
  });
  return { search, paths: [...new Set(paths), "", "/", "/main.js", "/nowhere"] };
}

test.each([
  ["false", () => false],
  ["undefined", () => {}],
  ["a user object", async () => ({ name: "admin" })],
  ['"true"', () => "true"],
  ["a rejection", () => Promise.reject(new Error("the session store's password is hunter2"))],
  [
    "a throw",
    () => {
      throw new Error("hunter2");
    },
  ],
])("when authorize gives %s, every route answers the same 403", async (_, refuse) => {
  let authorize = () => true;
  const own = client({ authorize: () => authorize() });
  const { search, paths } = await everyPath(own);
  authorize = refuse;
  const answers = new Set();
  for (const path of paths) {
    for (const method of METHODS) {
      const answer = await own.ask(path, { method, body: { kind: "discard", search } });
      answers.add(`${answer.status} ${await answer.text()}`);
    }
  }
  expect([...answers]).toEqual([
    expect.stringMatching(/^403 {"error":"You may not use this console[^"]*"}$/),
  ]);
  await own.close();
  expect(await room.status()).toMatchObject({ dead: 3, waiting: 1 });
});

test("with readOnly, no request changes anything or shows a masked value, and every GET still works", async () => {
  const own = client({ readOnly: true });
  const { search, paths } = await everyPath(own);
  const before = await letters();
  const patch = '{"currency":"EUR"}';
  const bodies = [
    { patch },
    ...["discard", "replay", "dry-run"].map((kind) => ({ kind, search })),
    { kind: "replay", search, patch },
  ];
  for (const path of paths) {
    for (const method of METHODS) {
      for (const body of bodies) {
        const answer = await own.ask(path, { method, body });
        expect(await answer.text()).not.toContain(CARD);
        if (method === "GET" && !/nowhere|check|stop/.test(path)) expect(answer.status, path).toBe(200);
        if (method === "POST" && path.startsWith("/api/jobs?") && body.kind)
          expect(answer.status).toBe(body.kind === "dry-run" ? 202 : 403);
      }
    }
  }
  await own.close();
  expect(await letters()).toEqual(before);
  expect(await room.status()).toMatchObject({ waiting: 1 });
});

test("the guards against other sites hold under any host name", async () => {
  const { ask, json } = client({});
  const body = { kind: "dry-run", search: (await json("/api/search?queue=default")).id };
  const statusWith = async (headers) => (await ask("/api/jobs", { method: "POST", body, headers })).status;
  expect(await statusWith({ origin: "https://app.test" })).toBe(202);
  expect(await statusWith({ origin: "https://other.test" })).toBe(403);
  expect(await statusWith({ "sec-fetch-site": "cross-site" })).toBe(403);
  expect(await statusWith({ "content-type": "text/plain" })).toBe(415);
  expect((await ask("")).headers.get("content-security-policy")).toContain("frame-ancestors 'none'");
});

test("nothing is served outside basePath, nor of a queue that was not named", async () => {
  const { fetch, ask } = client({});
  for (const path of ["/", "/api/session", "/opsapi/session"])
    expect((await fetch(new Request(`https://app.test${path}`))).status).toBe(404);
  expect((await ask("/api/search?queue=other")).status).toBe(400);
});

test("reveal shows redacted values", async () => {
  const { payload } = await client({ reveal: true }).json(`/api/letter?queue=default&id=${letter.id}`);
  expect(payload.text).toContain(CARD);
});

test("close stops a running replay, refuses later requests and leaves the room open", async () => {
  await fail(payments(3), "slow");
  const { ask, json, close } = client({ queues: ["slow"] });
  await json("/api/jobs", { kind: "replay", search: (await json("/api/search?queue=slow")).id, rate: 0.002 });
  await until("one is replayed", async () => (await room.status({ queue: "slow" })).waiting === 1);
  await close();
  expect((await ask("/api/session")).status).toBe(503);
  expect(await room.status({ queue: "slow" })).toMatchObject({ waiting: 1, dead: 2 });
});

test.each([
  [undefined, "authorize is missing"],
  [{ authorize: true }, "must be a function"],
  [{ authorize: () => true, readonly: true }, 'Did you mean "readOnly"'],
  [{ authorize: () => true, readOnly: "true" }, "readOnly is 'true'"],
  [{ authorize: () => true, queues: [] }, "queues is empty"],
  [{ authorize: () => true, queues: "orders" }, "an array"],
  [{ authorize: () => true, basePath: "admin" }, 'such as "/admin/queues"'],
  [{ authorize: () => true, basePath: "/admin/*" }, "no wildcard"],
])("the options %o are refused", (options, words) => {
  expect(() => createConsole(room, options)).toThrow(
    expect.objectContaining({ name: "ConfigError", message: expect.stringContaining(words) }),
  );
});

test("a first argument that is no room is refused", () => {
  expect(() => createConsole({ authorize: () => true })).toThrow("createPostroom");
});

test("the CommonJS entry serves a room of the ES one", async () => {
  const { json } = client({}, createRequire(join(ROOT, "package.json"))("postroom/console").createConsole);
  expect(await json("/api/search?queue=default")).toMatchObject({ total: 3 });
});

test.each(["esm", "cjs"])("it is bundled with its page, as %s", async (format) => {
  const cwd = project({});
  const entry =
    format === "esm"
      ? 'import { createConsole } from "postroom/console"'
      : 'const { createConsole } = require("postroom/console")';
  const contents = `${entry};
    const room = { url: "sqlite:x", queue: "q", registry() {}, deadLetters() {} };
    createConsole(room, { authorize: () => true }).fetch(new Request("http://app.test/styles.css"))
      .then((answer) => console.log(answer.status, answer.headers.get("content-type")));`;
  const outfile = join(cwd, format === "esm" ? "app.mjs" : "app.cjs");
  await build({
    stdin: { contents, resolveDir: ROOT },
    tsconfigRaw: {},
    bundle: true,
    platform: "node",
    format,
    outfile,
  });
  expect(await startNode([outfile], { cwd }).ended).toMatchObject({
    stdout: "200 text/css; charset=utf-8\n",
  });
});
