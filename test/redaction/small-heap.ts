// Takes one large body through a worker, the commands and the console, each in a process with a heap of 256 MB.
import { spawn } from "node:child_process";
import { createHash } from "node:crypto";
import { once } from "node:events";
import { pino } from "pino";
import { createPostroom } from "postroom";
import { CLI, project, startNode } from "../support/cli.js";
import { collect, until } from "../support/wait.js";

const HEAP = "--max-old-space-size=256";
const SECRET = "4111111111111111";
const HEAD = `{"card":"${SECRET}","rows":`;

const HANDLERS = `
  import { handler, message, PermanentError } from "postroom";
  import { z } from "zod";
  const Secret = message("secret", z.object({ card: z.string() }), { redact: ["card"] });
  const Plain = message("plain", z.object({}));
  export const refuse = handler([Secret, Plain], {
    name: "refuse",
    handle({ card }) {
      throw new PermanentError("Refused: " + card);
    },
  });`;

/** `head`, then `unit` as often as fits in `bytes`, then `tail`. */
function filled(bytes: number, head: string, unit: string, tail: string) {
  const times = Math.floor((bytes - Buffer.byteLength(head + tail)) / Buffer.byteLength(unit));
  return Buffer.from(head + unit.repeat(times) + tail);
}

/** Bodies that take the most memory for their size: when parsed, as a string, or escaped in a dead letter. */
export const BODIES = {
  objects: (bytes: number) => filled(bytes, `${HEAD}[`, "{},", "12345678901234567890]}"),
  "wide text": (bytes: number) => filled(bytes, `${HEAD}["€"`, ',"a"', "]}"),
  controls: (bytes: number) => filled(bytes, HEAD, "\u0001", "€"),
  lines: (bytes: number) => filled(bytes, HEAD, "a\n", "€"),
  binary: (bytes: number) => Buffer.alloc(bytes, 0xff).fill(HEAD, 0, HEAD.length),
};

/** What went wrong, in words. `type` is "secret", "plain", or a name that no type has. */
export async function troubleWith(url: string, queue: string, type: string, body: Buffer, cleanUp) {
  const trouble: string[] = [];
  const cwd = project({ "handlers/refuse.js": HANDLERS }, cleanUp);
  const flags = ["--url", url, "--queue", queue];
  const room = createPostroom({ url, queue, logger: pino({ enabled: false }) });
  cleanUp(() => room.close());
  await room.sendRaw([{ type, body }]);

  /** Only the start of the output is kept, and the secret would be there. */
  const check = async (what: string, output, isMasked = type !== "plain") => {
    let start = "";
    for await (const chunk of output) if (start.length < 2 ** 20) start += Buffer.from(chunk).toString();
    if (isMasked && start.includes(SECRET)) trouble.push(`${what} shows the secret`);
    return start;
  };
  const run = async (command: string, isMasked?: boolean) => {
    const child = spawn(process.execPath, [HEAP, CLI, ...command.split(" "), ...flags], { cwd });
    const [[status, signal], , errors] = await Promise.all([
      once(child, "close"),
      check(command, child.stdout, isMasked),
      check(command, child.stderr),
    ]);
    if (status !== 0) trouble.push(`${command} ended with ${signal ?? `${status}: ${errors.slice(0, 300)}`}`);
  };

  await run("worker --drain");
  const [letter] = await collect(room.deadLetters().list({}, { reveal: true }));
  if (!letter) return [...trouble, "there is no dead letter"];
  const stored = letter.bodyBase64 ? Buffer.from(letter.bodyBase64, "base64") : letter.body;
  const digest = (bytes) => createHash("sha1").update(bytes).digest("hex");
  if (digest(stored) !== digest(body)) trouble.push("the dead letter has another body");
  for (const command of ["list", "list --json", "summary", `show ${letter.id}`]) await run(`dlq ${command}`);
  await run("dlq list --json --reveal", false);

  const server = startNode([HEAP, CLI, "console", "--port", "0", "--json", ...flags], { cwd, cleanUp });
  await until("the console prints its URL", () => server.stdout.endsWith("\n"));
  const get = async (path: string) => {
    const response = await fetch(new URL(`api/${path}`, JSON.parse(server.stdout).url));
    if (!response.ok) trouble.push(`the console answered ${path} with ${response.status}`);
    return check(`the console's ${path}`, response.body);
  };
  try {
    const { id } = JSON.parse(await get(`search?queue=${queue}`));
    await get(`search/${id}/page?from=0&size=50`);
    await get(`letter?queue=${queue}&id=${letter.id}`);
    await get(`search/${id}/export`);
    await get(`search?queue=${queue}&grep=refused`);
  } catch {
    trouble.push("the console died");
  }
  await room.deadLetters().discard({ all: true });
  return trouble;
}
