import { request } from "node:http";
import { text } from "node:stream/consumers";
import { Hono } from "hono";
import { beforeAll, describe, expect, test } from "vitest";
import { ownPageOnly } from "../../src/console/guards.js";
import { jsonLines, runCli } from "../support/cli.js";
import { until } from "../support/wait.js";
import { CARD, fileCleanUp, payment, payments, scene } from "./scene.js";

const cleanUp = fileCleanUp();
const { cwd, url, room, fail, serve } = scene(cleanUp);
let server;
let letter;

/** Not `fetch`, which sets Host and Origin itself. */
function ask(path: string, { to = server, headers = {}, body = undefined } = {}) {
  const method = body === undefined ? "GET" : "POST";
  const options = { method, headers: { "content-type": "application/json", ...headers } };
  return new Promise((resolve, reject) => {
    request(new URL(path, to.url), options, async (response) => {
      resolve({ status: response.statusCode, headers: response.headers, text: await text(response) });
    })
      .on("error", reject)
      .end(typeof body === "object" ? JSON.stringify(body) : body);
  });
}

const json = async (path: string, options = {}) => JSON.parse((await ask(path, options)).text);

async function finish(wanted) {
  const { id } = await json("/api/jobs", { body: wanted });
  return until("the job ends", async () => {
    const job = await json(`/api/jobs/${id}`);
    return job.state !== "running" && job;
  });
}

beforeAll(async () => {
  [letter] = await fail(payments(3));
  server = await serve(["--queue", "default", "--queue", "other"]);
});

test("it listens on loopback, under a policy that allows nothing inline or from outside", async () => {
  expect(server.url).toMatch(/^http:\/\/127\.0\.0\.1:\d+\/$/);
  for (const [path, status] of [
    ["/", 200],
    ["/api/depths", 200],
    ["/package.json", 404],
  ]) {
    const answer = await ask(path);
    expect(answer.status).toBe(status);
    expect(answer.headers["content-security-policy"]).toMatch(/^default-src 'none'; script-src 'self';/);
    expect(answer.headers["content-security-policy"]).not.toMatch(/unsafe|\*|http|data:/);
  }
});

test.each([
  [["--host", "0.0.0.0"], {}, 2, "Set POSTROOM_CONSOLE_TOKEN or --token"],
  [["--token", ""], {}, 2, "--token is empty"],
  [[], { POSTROOM_CONSOLE_TOKEN: "" }, 2, "POSTROOM_CONSOLE_TOKEN is empty"],
  [[], {}, 1, "it is in use"],
])("it does not start with %j and %j on a port that is taken", async (flags, env, status, words) => {
  const run = await runCli(["console", "--url", url, "--port", new URL(server.url).port, ...flags], {
    cwd,
    env,
  });
  expect(run).toMatchObject({ status, stdout: "", stderr: expect.stringContaining(words) });
});

test("a request from another site, or under another name, changes nothing", async () => {
  const body = { kind: "discard", search: (await json("/api/search?queue=default")).id };
  const statusWith = async (headers) => (await ask("/api/jobs", { body, headers })).status;
  for (const host of ["other.test", "localhost.other.test", "127.0.0.1.other.test"])
    expect(await statusWith({ host })).toBe(403);
  for (const origin of ["http://other.test", "http://127.0.0.1:1", "null"])
    expect(await statusWith({ origin })).toBe(403);
  expect(await statusWith({ "sec-fetch-site": "same-site" })).toBe(403);
  expect(await statusWith({ "content-type": "text/plain" })).toBe(415);
  expect(await json(`/api/jobs?${new URLSearchParams(body)}`)).toEqual([]);
  expect(await room.status()).toMatchObject({ dead: 3 });
});

test("a tunnel's port and a link from another site are let in, and any name once it is off loopback", async () => {
  expect((await ask("/", { headers: { host: "localhost:1", "sec-fetch-site": "cross-site" } })).status).toBe(
    200,
  );
  const app = new Hono().use(ownPageOnly(false)).get("/", (c) => c.text("in"));
  const from = async (origin) => (await app.request("/", { headers: { host: "ops.test", origin } })).status;
  expect([await from("https://ops.test"), await from("https://other.test")]).toEqual([200, 403]);
});

test.each([
  ["/api/search?queue=secret", undefined, 400, "does not show the queue"],
  ["/api/search?queue=default&resaon=invalid", undefined, 400, "Did you mean"],
  ["/api/search?queue=default&where={", undefined, 400, "The payload filter"],
  ["/api/search?queue=default&limit=0", undefined, 400, "limit is 0"],
  ["/api/letter?queue=default&id=none", undefined, 404, "no such dead letter"],
  ["/api/jobs", "{", 400, "The request"],
  ["/api/jobs", { kind: "dryrun", search: "x" }, 400, "kind is"],
  ["/api/jobs", { kind: "discard", search: "x" }, 410, "has expired"],
])("%s with %j gets a clear error", async (path, body, status, words) => {
  expect(await ask(path, { body })).toMatchObject({ status, text: expect.stringContaining(words) });
});

test("with no handlers folder it shows and replays letters, and says what a dry run lacks", async () => {
  await fail([payment(1), payment(2)], "other");
  const { id: search } = await json("/api/search?queue=other&grep=order-2");
  expect(await finish({ kind: "dry-run", search })).toMatchObject({
    state: "failed",
    error: expect.stringContaining("There is no handlers folder"),
  });
  expect(await finish({ kind: "replay", search })).toMatchObject({ result: { replayed: 1 } });
  const { queues } = await json("/api/depths");
  expect(queues).toMatchObject([
    { queue: "default", dead: 3 },
    { queue: "other", dead: 1, waiting: 1 },
  ]);
  expect(await json(`/api/search/${search}/page?from=0&size=50`)).toEqual({ rows: [], gone: 1 });
});

test("a payload filter may hold an integer that is too large for a float", async () => {
  const total = async (ref) => (await json(`/api/search?queue=default&where={"ref":${ref}}`)).total;
  expect([await total("12345678901234567890"), await total("12345678901234567891")]).toEqual([3, 0]);
});

test("a search that found nothing selects nothing", async () => {
  const { id: search } = await json("/api/search?queue=default&grep=absent");
  expect((await finish({ kind: "discard", search })).result).toEqual({ discarded: 0 });
  expect((await finish({ kind: "replay", search })).result).toEqual({ replayed: 0, skipped: 0 });
});

test("a search cannot find a masked value, nor an export show one", async () => {
  expect((await json(`/api/search?queue=default&grep=${CARD}`)).total).toBe(0);
  expect((await json(`/api/search?queue=default&where={"card":"${CARD}"}`)).total).toBe(0);
  // The answer must not depend on whether the hidden value happens to hold a part of the mask.
  expect((await json("/api/search?queue=default&grep=dact")).total).toBe(3);
  const exported = await ask(`/api/search/${(await json("/api/search?queue=default")).id}/export`);
  expect(jsonLines(exported.text)).toHaveLength(3);
  expect(exported.text).not.toContain(CARD);
});

describe("with a token and --reveal", () => {
  const bearer = { authorization: "Bearer s3cret" };
  let to;
  beforeAll(async () => {
    to = await serve(["--reveal"], { POSTROOM_CONSOLE_TOKEN: "s3cret" });
  });

  test("every route answers 401 without it", async () => {
    for (const path of ["/", "/?token=wrong", "/main.js", "/api/session", "/nowhere"]) {
      expect((await ask(path, { to })).status, path).toBe(401);
      expect((await ask(path, { to, body: {}, headers: { authorization: "Bearer s3cre" } })).status).toBe(
        401,
      );
    }
    expect((await ask("/?grep=%22%3E%3Cb%3E", { to })).text).toContain('value="&quot;&gt;&lt;b&gt;"');
    expect(to.stdout + to.stderr).not.toContain("s3cret");
  });

  test("a link trades it for a cookie that does not hold it", async () => {
    const { status, headers } = await ask("/?token=s3cret", { to });
    const [set] = headers["set-cookie"];
    expect([status, set.includes("HttpOnly"), set.includes("s3cret")]).toEqual([200, true, false]);
    expect((await ask("/api/session", { to, headers: { cookie: set.split(";")[0] } })).status).toBe(200);
  });

  test("on loopback it works behind a TLS proxy that passes Host on, and still refuses other sites", async () => {
    const proxied = { host: "dlq.example.test", "x-forwarded-proto": "https" };
    const [set] = (await ask("/?token=s3cret", { to, headers: proxied })).headers["set-cookie"];
    expect(set).toContain("Secure");
    const statusWith = async (headers) =>
      (await ask(`/api/check?queue=default&id=none`, { to, body: "{", headers: { ...proxied, ...headers } }))
        .status;
    const cookie = set.split(";")[0];
    expect(await statusWith({ cookie, origin: "https://dlq.example.test" })).toBe(400);
    expect(await statusWith({ cookie, origin: "https://other.test" })).toBe(403);
    expect(await statusWith({ origin: "https://dlq.example.test" })).toBe(401);
  });

  test("a bearer sees letters whole", async () => {
    const options = { to, headers: bearer };
    expect((await json(`/api/letter?queue=default&id=${letter.id}`, options)).payload.text).toContain(CARD);
    const { id } = await json(`/api/search?queue=default&grep=${CARD}&limit=1`, options);
    expect(jsonLines((await ask(`/api/search/${id}/export`, options)).text)).toEqual([letter]);
  });

  test("SIGTERM stops a running replay, loses no letter and exits 0", async () => {
    const options = { to, headers: bearer };
    const { id: search } = await json("/api/search?queue=default", options);
    await ask("/api/jobs", { ...options, body: { kind: "replay", search, rate: 0.002 } });
    await until("one is replayed", async () => (await room.status()).waiting === 1);
    to.child.kill("SIGTERM");
    expect(await to.ended).toMatchObject({ status: 0, stderr: expect.stringContaining('"state":"stopped"') });
    expect(await room.status()).toMatchObject({ waiting: 1, dead: 2 });
  });
});
