// createConsole inside the web frameworks that applications use.
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createServer } from "node:http";
import { createAdaptorServer } from "@hono/node-server";
import express from "express";
import fastify from "fastify";
import { Hono } from "hono";
import { cloneRawRequest } from "hono/request";
import { beforeAll, describe, expect, onTestFinished, test, vi } from "vitest";
import { jsonLines } from "../support/cli.js";
import { press, textOf, useBrowser } from "./browser.js";
import { builtConsole, fileCleanUp, payment, scene } from "./scene.js";

vi.setConfig({ testTimeout: 240_000 });

const BASE = "/admin/queues";
const cleanUp = fileCleanUp();
const open = useBrowser(cleanUp);
const { room, fail, letters } = scene(cleanUp);
let createConsole;

beforeAll(async () => void ({ createConsole } = await builtConsole()));

async function inFastify(setUp) {
  const app = fastify();
  setUp(app);
  await app.ready();
  return app.server;
}

const inHono = (app) => createAdaptorServer({ fetch: app.fetch, overrideGlobalObjects: false });

const readsJson = async (c, next) => {
  if (c.req.method === "POST") await c.req.json();
  await next();
};

/** Each makes a server from `mount(options)`, which makes a console. */
const HOSTS = {
  "Express, behind its JSON parser": (mount) =>
    createServer(express().use(express.json()).use(BASE, mount().listener)),
  "Fastify, behind its JSON parser": (mount) =>
    inFastify((app) => {
      const { listener } = mount({ basePath: BASE });
      app.all(`${BASE}*`, (request, reply) => {
        reply.hijack();
        listener(Object.assign(request.raw, { body: request.body }), reply.raw);
      });
    }),
  "Hono, behind a middleware that reads the body": (mount) => {
    const { fetch } = mount({ basePath: BASE });
    return inHono(
      new Hono().use(readsJson).all(`${BASE}/*`, async (c) => fetch(await cloneRawRequest(c.req))),
    );
  },
  "Express, with basePath": (mount) =>
    createServer(express().use(BASE, mount({ basePath: `${BASE}/` }).listener)),
  "Express, in a nested router behind its raw parser": (mount) => {
    const admin = express.Router().use(mount({ basePath: "/queues" }).listener);
    return createServer(
      express()
        .use(express.raw({ type: "*/*" }))
        .use("/admin", admin),
    );
  },
  "Express, on a wildcard route behind its text parser": (mount) =>
    createServer(
      express()
        .use(express.text({ type: "*/*" }))
        .use("/admin/*rest", mount({ basePath: BASE }).listener),
    ),
  "Fastify, before its parser": (mount) =>
    inFastify((app) => {
      const { listener } = mount({ basePath: BASE });
      const onRequest = (request, reply) => listener(request.raw, reply.hijack().raw);
      app.all(`${BASE}*`, { onRequest }, () => {});
    }),
  Hono: (mount) => {
    const { fetch } = mount({ basePath: BASE });
    return inHono(new Hono().all(`${BASE}/*`, (c) => fetch(c.req.raw)));
  },
  "Hono's mount, with no basePath": (mount) => inHono(new Hono().mount(BASE, mount().fetch)),
  "Node's own server": (mount) => createServer(mount({ basePath: BASE }).listener),
};

/** The console's URL, with no slash at its end. */
async function start(host, options) {
  const server = await host((own) => {
    const mounted = createConsole(room, { authorize: () => true, ...options, ...own });
    onTestFinished(() => mounted.close());
    return mounted;
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void server.close().closeAllConnections());
  return `http://127.0.0.1:${server.address().port}${BASE}`;
}

const post = (url: string, body: object) =>
  fetch(url, { method: "POST", headers: { "content-type": "application/json" }, body: JSON.stringify(body) });

test.each(Object.keys(HOSTS).slice(0, 3))("in %s, a browser exports, edits and replays", async (name) => {
  const queue = name.split(",")[0];
  await fail([payment(1)], queue);
  const authorize = async (request) => request.headers.get("cookie") === "user=admin";
  const url = await start(HOSTS[name], { queues: [queue], authorize });
  const page = await open(url);
  await textOf(page.locator("body")).toContain("You may not use this console");

  await page.context().addCookies([{ name: "user", value: "admin", url }]);
  const failed = [];
  page.on("response", (answer) => answer.ok() || failed.push(answer.url()));
  await page.goto(`${url}/?view=letters`);
  await textOf(page.locator("tbody")).toContain("order-1");
  await page.goto(`${url}?view=letters`);
  await page.locator("[data-row]").click();
  await press(page, "Export");
  const [download] = await Promise.all([
    page.waitForEvent("download"),
    page.getByRole("link", { name: "Download" }).click(),
  ]);
  expect(jsonLines(readFileSync(await download.path(), "utf8"))).toMatchObject([{ key: "order-1" }]);
  await press(page, "Close");

  await press(page, "Edit");
  const editor = page.getByRole("textbox", { name: "Payload" });
  await editor.fill((await editor.inputValue()).replace('"GBP"', '"EUR", "refuse": "nå"'));
  await textOf(page.locator(".check")).toContain("It passes");
  await press(page, "Replay 1 dead letter");
  await textOf(page.getByRole("dialog")).toContain("Replayed 1 dead letter");
  const [again] = await fail([], queue);
  expect(again.body.replace(/\s/g, "")).toBe(payment(1, '"currency":"EUR","refuse":"nå"').body);
  expect(failed).toEqual([]);
});

describe("with one dead letter", () => {
  let check;
  beforeAll(async () => {
    const [letter] = await fail([payment(1)]);
    check = `api/check?queue=default&id=${letter.id}`;
  });

  test.each(Object.keys(HOSTS).slice(3))("%s serves the page, its files and a POST", async (name) => {
    const url = await start(HOSTS[name]);
    for (const page of name.includes("no basePath") ? [`${url}/`] : [url, `${url}/?view=routes`]) {
      const [, script] = /src="(.*?)"/.exec(await (await fetch(page)).text());
      expect(new URL(script, page).href).toBe(`${url}/main.js`);
    }
    expect((await fetch(`${url}/main.js`)).headers.get("content-type")).toContain("javascript");
    expect(await (await post(`${url}/${check}`, { patch: '{"currency":"EUR"}' })).json()).toEqual({
      passes: true,
    });
  });

  test.each([
    [
      "Fastify",
      (mount) =>
        inFastify((app) => {
          const { listener } = mount({ basePath: BASE });
          app.all(`${BASE}*`, (request, reply) => listener(request.raw, reply.hijack().raw));
        }),
    ],
    [
      "Hono",
      (mount) =>
        inHono(new Hono().use(readsJson).all("*", (c) => mount({ basePath: BASE }).fetch(c.req.raw))),
    ],
  ])("a body that %s has read and not passed on gets an error with the remedy", async (name, host) => {
    const made = [];
    const url = await start(() =>
      host((own) => (made[0] ??= createConsole(room, { authorize: () => true, ...own }))),
    );
    const answer = await post(`${url}/${check}`, {});
    expect([answer.status, await answer.text()]).toEqual([500, expect.stringContaining(`in ${name}`)]);
  });

  test("authorize gets a web Request with the whole URL, and may read its body", async () => {
    const seen = [];
    const authorize = async (request) =>
      seen.push([request instanceof Request, request.url, await request.text()]) > 0;
    for (const host of [HOSTS["Express, behind its JSON parser"], HOSTS["Node's own server"], HOSTS.Hono]) {
      const url = `${await start(host, { authorize })}/${check}`;
      expect(await (await post(url, { patch: '{"currency":"EUR"}' })).json()).toEqual({ passes: true });
      expect(seen.pop()).toEqual([true, url, JSON.stringify({ patch: '{"currency":"EUR"}' })]);
    }
  });

  test("a read-only page offers a dry run and an export, and nothing that changes a letter", async () => {
    const page = await open(await start(HOSTS.Hono, { readOnly: true }));
    await textOf(page.locator(".heading .actions")).toBe("Export Dry run");
    await textOf(page.locator(".tools")).toContain("read-only");
    await press(page, "Dry run");
    await textOf(page.locator(".dry-run")).toContain("1 would fail");
    await textOf(page.locator("dialog > footer")).toBe("Cancel Dry run");
    expect(await letters()).toHaveLength(1);
  });
});
