// postroom logs through pino's interface, but the `logger` option has always accepted look-alikes too: bunyan,
// winston, or a fake in a test. They lack parts that the worker and the masking of `ctx.log` rely on.
import type { Logger } from "pino";

type Members = Partial<Record<PropertyKey, unknown>>;

/** Holds the logger that a wrapper writes to. */
const TARGET = Symbol("logger");

const PINO_LEVELS = { trace: 10, debug: 20, info: 30, warn: 40, error: 50, fatal: 60 };

/** Where a line goes if the logger has no method for its level. */
const FALLBACKS: Partial<Record<string, string>> = { trace: "debug", fatal: "error" };

/** Returns a pino logger as it is, and wraps any other. The given logger is never changed. */
export function adaptLogger(given: object): Logger {
  const { isLevelEnabled, levels } = given as Members;
  const isPino = typeof isLevelEnabled === "function" && "values" in Object(levels);
  return (isPino ? given : wrap(given)) as Logger;
}

function wrap(root: Members): object {
  const has = (name: string): boolean => typeof root[name] === "function";
  const methodFor = (level: string): string => (has(level) ? level : (FALLBACKS[level] ?? level));
  // A method that was detached from its logger has no `this`.
  const targetOf = (wrapper: Members | undefined): Members => wrapper?.[TARGET] ?? root;
  const call = (wrapper: Members | undefined, name: string, args: unknown[]): unknown => {
    const target = targetOf(wrapper);
    const method = target[name];
    return typeof method === "function" ? Reflect.apply(method, target, args) : undefined;
  };

  // Every method that writes must be listed as a level, since only those are masked.
  const others = [...Object.keys(Object(root.levels) as object), "log"].filter(has);
  const values = { ...Object.fromEntries(others.map((name) => [name, PINO_LEVELS.info])), ...PINO_LEVELS };
  // winston takes the text before the fields, and would drop it otherwise.
  const takesTextFirst = "transports" in root;
  const writerFor = (level: string) =>
    function (this: Members | undefined, ...args: unknown[]): unknown {
      const [fields, text, ...rest] = args;
      const swaps = takesTextFirst && typeof fields === "object" && typeof text === "string";
      return call(this, methodFor(level), swaps ? [text, fields, ...rest] : args);
    };

  const own = {
    ...Object.fromEntries(Object.keys(values).map((level) => [level, writerFor(level)])),
    [TARGET]: root,
    levels: { values },
    isLevelEnabled(this: Members, level: string): boolean {
      return level === "log" || call(this, "isLevelEnabled", [methodFor(level)]) !== false;
    },
    // As in pino, a child inherits from its parent, and so keeps the parent's masking.
    child(this: Members, ...args: unknown[]): unknown {
      return Object.create(this, { [TARGET]: { value: call(this, "child", args) ?? targetOf(this) } });
    },
  };
  // A step may use the logger's other members through `ctx.log`. A method may need its real `this`.
  const get = (_: object, name: PropertyKey, wrapper: Members): unknown => {
    const member = targetOf(wrapper)[name];
    return typeof member === "function" ? member.bind(targetOf(wrapper)) : member;
  };
  return Object.setPrototypeOf(own, new Proxy({}, { get })) as object;
}
