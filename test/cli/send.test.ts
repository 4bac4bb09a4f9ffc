import { readFileSync, readdirSync, symlinkSync, mkdirSync } from "node:fs";
import { join } from "node:path";
import { pino } from "pino";
import { createPostroom, handler, message } from "postroom";
import { describe, expect, test } from "vitest";
import { z } from "zod";
import { project, ROOT, runCli } from "../support/cli.js";

const TYPES = `
import { message } from "postroom";
import { z } from "zod";
export const Order = message("order", z.object({ Id: z.coerce.bigint(), Price: z.string() }), {
  exact: ["Price"], aliases: ["Acme.Order"], key: (m) => m.Id,
});
export const Note = message("note", z.unknown());
export const Count = message("count", z.number());
export const Mail = message("mail", z.unknown(), { queue: "mails" });
`;

const ORDER = '{"Id":9007199254740993,"Price":19.90,"Rate":1.0E+2}';
const envelope = (payload, type = "order") => `{"type":"${type}","data":${payload}}`;

/** A user's project with its own queue. */
function scene({ onTestFinished: cleanUp }, files = {}) {
  const cwd = project({ "handlers/types.js": TYPES, ...files }, cleanUp);
  const url = `sqlite:${join(cwd, "queue.db")}`;
  const handlers = [handler(message("other", z.unknown()), { name: "other", handle() {} })];
  const room = createPostroom({ url, handlers });
  cleanUp(() => room.close());
  const options = (more) => ({ cwd, cleanUp, ...more, env: { POSTROOM_URL: url, ...more?.env } });
  return {
    cwd,
    room,
    send: (args, more) => runCli(["send", ...args], options(more)),
    waiting: async (queue) => (await room.status({ queue })).waiting,
    /** This worker knows none of the types, so each record comes back as a letter with its bytes. */
    async stored() {
      const reader = createPostroom({ url, handlers, concurrency: 1, logger: pino({ level: "silent" }) });
      await reader.drain();
      const letters = [];
      for await (const letter of reader.deadLetters().list({}, { reveal: true })) letters.push(letter);
      await reader.close();
      return letters;
    },
  };
}

const bodies = (letters) => letters.map(({ type, body }) => `${type} ${body}`).sort();

describe.concurrent("postroom send", () => {
  test("sends a payload as written, under its type and key", async (context) => {
    const { send, stored } = scene(context);
    expect(await send(["acme.order", ORDER, "--json"])).toMatchObject({ status: 0, stdout: '{"sent":1}\n' });
    expect(await stored()).toMatchObject([{ type: "order", body: ORDER, key: "9007199254740993" }]);
  });

  test("takes the bare payload out of every envelope, with its id", async (context) => {
    const lines = [
      envelope(ORDER),
      JSON.stringify({ MessageType: "ORDER", Payload: ORDER }),
      JSON.stringify({ specversion: "1.0", id: "e-1", type: "order", data_base64: btoa(ORDER) }),
      `{"messageId":"m-1","messageType":["urn:message:Acme:Order"],"message":${ORDER}}`,
      '{"type":"note","n":1.50}',
      envelope('"42"', "note"),
      envelope('"42"', "count"),
    ];
    const { send, stored } = scene(context, {
      "in.jsonl": Buffer.from(`\ufeff${lines.join("\r\n")}`, "utf16le"),
    });
    expect(await send(["--file", "in.jsonl"])).toMatchObject({
      status: 0,
      stdout: 'Sent 7 messages to queue "default".\n',
    });
    const letters = await stored();
    expect(bodies(letters)).toEqual([
      "count 42",
      'note "42"',
      `note ${lines[4]}`,
      ...Array(4).fill(`order ${ORDER}`),
    ]);
    expect(letters.map(({ messageId }) => messageId)).toEqual(expect.arrayContaining(["e-1", "m-1"]));
  });

  test("reports each bad item with its line, and sends nothing", async (context) => {
    const lines = [
      envelope(ORDER),
      '{"type":',
      "",
      envelope('{"Id":1}'),
      envelope("1", "ordr\\u001b"),
      "{}",
      envelope(ORDER),
    ];
    const { send, waiting } = scene(context);
    const { status, stdout, stderr } = await send(["--file", "-", "--json"], { input: lines.join("\n") });
    expect({ status, stdout }).toEqual({ status: 1, stdout: "" });
    expect(stderr.trim().split("\n")).toEqual(
      [
        /line 2: Not JSON: it is cut short/,
        /line 4: Invalid order: Price/,
        /line 5: .*"ordr\\u001b". Did you mean "order"/,
        /line 6: .*--type/,
        /4 problems, so nothing was sent/,
      ].map((line) => expect.stringMatching(line)),
    );
    expect(await waiting()).toBe(0);
  });

  test("reads bare payloads in a code page, with a key for all", async (context) => {
    const file = Buffer.from('[\n  {\n    "a": "caf\xe9 x"\n  },\n  1.0\n]', "latin1");
    const { send, stored } = scene(context, { "in.json": file });
    await send(["--file", "in.json", "--type", "note", "--encoding", "windows-1252", "--key", "k"]);
    expect(await stored()).toMatchObject([
      { body: '{"a":"café x"}', key: "k" },
      { body: "1.0", key: "k" },
    ]);
  });

  test("--raw keeps any bytes, and needs no handlers", async (context) => {
    const { send, stored } = scene(context);
    const input = Buffer.from('{"type": \r\n\ncaf\xe9', "latin1");
    await send(["--file", "-", "--raw", "--type", "x", "--key", "k", "--handlers", "none"], { input });
    expect(await stored()).toMatchObject([{ type: "x", body: '{"type": ' }, { bodyBase64: "Y2Fm6Q==" }]);
  });

  test("follows a type's queue unless --queue is given, and delays", async (context) => {
    const { send, room, waiting } = scene(context, { in: `${envelope(1, "mail")}\n${envelope(1, "note")}` });
    await Promise.all([send(["--file", "in"]), send(["--file", "in", "--queue", "q", "--delay", "1h"])]);
    expect([await waiting("mails"), await waiting("default")]).toEqual([1, 1]);
    expect(await room.status({ queue: "q" })).toMatchObject({ waiting: 2, delayed: 2 });
  });

  test("obeys the configured envelope and limits", async (context) => {
    const config = `export default {
      limits: { bodyBytes: 100 },
      envelope: (value) => value.kind && { type: value.kind, payload: value.body },
    };`;
    const { send, stored } = scene(context, { "postroom.config.js": config });
    const own = `{"kind":"order","body":${ORDER}}`;
    const [large] = await Promise.all([
      send(["note", `"${"x".repeat(100)}"`]),
      send(["--file", "-"], { input: own }),
    ]);
    expect(large).toMatchObject({ status: 1, stderr: expect.stringContaining("limits.bodyBytes") });
    expect(await stored()).toMatchObject([{ type: null, body: own, key: "9007199254740993" }]);
  });

  test("gives JSON to the Avro codec that the manual shows", async (context) => {
    const manual = readFileSync(join(ROOT, "docs/formats.md"), "utf8");
    const [, example] = /```ts\n(import avro [^]*?)```/.exec(manual);
    const steps = `import { handler } from "postroom"; import { Reading } from "./reading.ts";
      export const show = handler(Reading, { name: "show", handle: (m) => console.log(JSON.stringify(m)) });`;
    const { cwd, send } = scene(context, { "handlers/reading.ts": example, "handlers/show.ts": steps });
    symlinkSync(join(ROOT, "node_modules/avsc"), join(cwd, "node_modules/avsc"));
    const reading = '{"sensor":"roof","celsius":21.5}';
    await send(["--file", "-"], { input: envelope(reading, "reading") });
    const worker = await runCli(["worker", "--drain", "--url", "sqlite:queue.db"], {
      cwd,
      cleanUp: context.onTestFinished,
    });
    expect(worker.stdout).toContain(reading);
  });

  test("checks all of a large pipe first, in a heap far smaller than it, and leaves no file", async (context) => {
    const { cwd, send, waiting } = scene(context);
    mkdirSync(join(cwd, "tmp"));
    const env = { TMPDIR: join(cwd, "tmp"), NODE_OPTIONS: "--max-old-space-size=64" };
    const input = `${envelope(`"${"x".repeat(10_000)}"`, "note")}\n`.repeat(9000);
    const bad = await send(["--file", "-"], { env, input: `${input}oops` });
    expect(bad).toMatchObject({ status: 1, stderr: expect.stringContaining("line 9001:") });
    expect(await waiting()).toBe(0);
    expect(await send(["--file", "-"], { env, input })).toMatchObject({ status: 0 });
    expect(await waiting()).toBe(9000);
    expect(readdirSync(env.TMPDIR).filter((name) => name.startsWith("postroom"))).toEqual([]);
  });

  test("says how far it got when it is stopped", async (context) => {
    // The key is asked for once in the check and once in the sending: the signal comes during the second.
    const types = `import { message } from "postroom"; import { z } from "zod";
      let calls = 0;
      export const Slow = message("slow", z.unknown(), {
        key() { if (++calls === 25_000) process.kill(process.pid, "SIGINT"); },
      });`;
    const { send, waiting } = scene(context, {
      "handlers/slow.js": types,
      in: `"${"x".repeat(60)}"\n`.repeat(20_000),
    });
    const { status, stderr } = await send(["slow", "--file", "in"]);
    const [, line] = /Sent [\d,]+ of 20,000 messages, up to and including line (\d+)\.\n/.exec(stderr);
    expect([status, await waiting()]).toEqual([1, Number(line)]);
  });

  test("draws a progress bar on a terminal, and clears it", async (context) => {
    const types = `import { message } from "postroom"; import { z } from "zod";
      Object.assign(process.stderr, { isTTY: true, hasColors: () => false });
      export const Slow = message("slow", z.unknown(), { repair: () => new Promise((done) => setTimeout(done, 400)) });`;
    const { send } = scene(context, { "handlers/slow.js": types, in: "1\n2" });
    const { status, stderr } = await send(["slow", "--file", "in"]);
    expect(status).toBe(0);
    expect(stderr).toMatch(/^\rChecking █+ 100%/);
    expect(stderr.endsWith("\r\x1b[K")).toBe(true);
  });

  test.for([
    [[], 2, /send TYPE JSON/],
    [["note", "1", "--file", "x"], 2, /not both/],
    [["--file", "absent.jsonl"], 2, /no file absent.jsonl/],
    [["--file", "handlers"], 2, /is a folder/],
    [["ordr", "{}"], 1, /Did you mean "order"/],
    [["note", "{'a':1}"], 1, /single quote/],
    [["order", envelope(ORDER)], 1, /Price.*looks like an envelope/],
  ])("refuses %j", async ([args, status, text], context) => {
    const { send, waiting } = scene(context);
    expect(await send(args)).toMatchObject({ status, stdout: "", stderr: expect.stringMatching(text) });
    expect(await waiting()).toBe(0);
  });
});
