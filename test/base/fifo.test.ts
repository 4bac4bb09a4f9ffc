import { expect, test } from "vitest";
import { Fifo } from "../../src/base/fifo.js";

test("it behaves as an array does, while it grows, shrinks and runs empty", () => {
  const fifo = new Fifo<number>();
  const model: number[] = [];
  let next = 0;
  for (const change of [1, -2, 3, -1, 5000, -3000, 10, -2012, 2, -1, 1500, -1400, 3, -200]) {
    for (let n = 0; n < change; n++) fifo.push((model[model.length] = next++));
    const taken = Array.from({ length: Math.max(-change, 0) }, () => fifo.shift());
    expect(taken).toEqual(taken.map(() => model.shift()));
    expect(fifo.size).toBe(model.length);
    expect([...model, 0].map((_, at) => fifo.at(at))).toEqual([...model, undefined]);
  }
});
