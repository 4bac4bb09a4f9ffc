import { createPostroom } from "postroom";
import { afterEach, expect, test, vi } from "vitest";

afterEach(() => vi.unstubAllEnvs());

test("every wrong option is reported at once, with its bound or its right spelling", () => {
  const create = () => createPostroom({ concurency: 4, timeout: -1, breaker: { failures: 3 } });
  expect(create).toThrow(/concurency is not an option. Did you mean "concurrency"/);
  expect(create).toThrow(/timeout is -1, but must be a number of milliseconds from 1/);
  expect(create).toThrow(/breaker.pause is missing/);
});

test.each(["amqp://user:hunter2@host", "user:hunter2@host:6379"])(
  "the URL %s is refused without its password",
  (url) => {
    expect(() => createPostroom({ url })).toThrow(/names no transport.*sqlite:, redis:\/\//);
    expect(() => createPostroom({ url })).not.toThrow(/hunter2/);
  },
);

test("in production there is no default URL, and an empty variable is none", () => {
  vi.stubEnv("NODE_ENV", "production");
  vi.stubEnv("POSTROOM_URL", "");
  expect(() => createPostroom()).toThrow(/no default. Set POSTROOM_URL/);
});

test("a worker refuses wrong options and an empty set of steps", async () => {
  const room = createPostroom({ url: "sqlite:never-opened.db" });
  await expect(room.work({ queues: [] })).rejects.toThrow(/one or more queue names/);
  await expect(room.drain()).rejects.toThrow(/no steps/);
  await room.close();
});
