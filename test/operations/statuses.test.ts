import { expect, test, vi } from "vitest";
import { readStatuses } from "../../src/operations/statuses.js";

const names = Array.from({ length: 100 }, (_, n) => `q${n}`);

test("each unreadable queue keeps its own error, and the queues after it are read", async () => {
  const status = async ({ queue }) => {
    if (names.indexOf(queue) < 40) throw new Error(`${queue} is forbidden`);
    return { queue };
  };
  const { statuses, unreadable } = await readStatuses({ status, queues: async () => names }, names);
  expect(statuses).toEqual(names.slice(40).map((queue) => ({ queue })));
  expect(unreadable).toEqual(
    names.slice(0, 40).map((queue) => ({ queue, error: new Error(`${queue} is forbidden`) })),
  );
});

test("with the broker down it stops asking, and still names every queue", async () => {
  const down = () => Promise.reject(new Error("The broker is down"));
  const status = vi.fn(down);
  const { statuses, unreadable } = await readStatuses({ status, queues: down }, names);
  expect(statuses).toEqual([]);
  expect(unreadable.map(({ queue }) => queue)).toEqual(names);
  expect(unreadable.at(-1).error.cause.message).toBe("The broker is down");
  expect(status.mock.calls.length).toBeLessThan(20);
});
