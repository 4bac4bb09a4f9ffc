import { expect } from "vitest";
import { until } from "../support/wait.js";
import { letters, onJob } from "./scene.js";

export function webConsole(it) {
  it("the console finds, pages, replays and discards letters", async ({ open, start, queue }) => {
    const room = open([onJob(() => {})]);
    await room.sendRaw(["one", "two", "three"].map((body) => ({ body, key: "k" })));
    await room.drain();

    const run = start(["console", "--port", "0"]);
    await until("the console prints its URL", () => run.stdout.endsWith("\n"));
    const ask = async (path: string, body = undefined) => {
      const init = body && { method: "POST", headers: { "content-type": "application/json" }, body };
      return (await fetch(`${run.stdout.trim()}api/${path}`, init)).json();
    };
    const act = async (kind: string, grep: string) => {
      const found = await ask(`search?queue=${queue}&grep=${grep}`);
      expect((await ask(`search/${found.id}/page?from=0&size=50`)).rows).toHaveLength(1);
      const { id } = await ask("jobs", JSON.stringify({ kind, search: found.id }));
      await until("the job ends", async () => (await ask(`jobs/${id}`)).state !== "running");
      return (await ask(`jobs/${id}`)).result;
    };

    expect(await act("replay", "two")).toEqual({ replayed: 1, skipped: 0 });
    expect(await act("discard", "three")).toEqual({ discarded: 1 });
    expect((await ask("depths")).queues).toMatchObject([{ queue, waiting: 1, dead: 1 }]);
    expect(await letters(room)).toMatchObject([{ body: "one" }]);
  });
}
