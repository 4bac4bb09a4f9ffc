import { throwIfInvalid } from "../base/config-error.js";
import { aFunction, fields, required } from "../base/option-checks.js";
import type { Context } from "./context.js";
import { define, type Definition } from "./definition.js";
import { type MessageType, type OneOrMoreTypes, type Payload, typeList } from "./message.js";

/** A typed name for a value that `ctx.get` returns. */
export interface Token<T = unknown> extends Definition<"service" | "database" | "computed" | "token"> {
  readonly name: string;
  /** Exists only for the compiler. */
  readonly "~value"?: { readonly value: T };
}

export interface ServiceToken extends Token {
  readonly kind: "service";
  create(): unknown;
  close?(value: unknown): unknown;
}

export interface DatabaseToken extends Token {
  readonly kind: "database";
  create(): unknown;
  close?(value: unknown): unknown;
}

export interface ComputedToken extends Token {
  readonly kind: "computed";
  readonly types: readonly MessageType[];
  compute(payload: unknown, ctx: Context): unknown;
}

/**
 * A token whose value is made once for each worker, on first use; a failure is not cached. `close` runs
 * when the worker stops, and by default nothing does.
 */
export function service<T>(
  name: string,
  create: () => T,
  options: { readonly close?: (value: Awaited<T>) => unknown } = {},
): Token<T> {
  return define("service", { name, create, close: options.close });
}

/** What a function that runs a callback in a transaction passes to it. Of overloads, the last one counts. */
type CallbackArgument<Run> = Run extends (...args: infer Arguments) => unknown
  ? Extract<Arguments[number], (...args: never[]) => unknown> extends (transaction: infer T) => unknown
    ? T
    : unknown
  : unknown;

/** The type of a transaction of `Db`. It goes by shape, so that postroom depends on none of the libraries. */
type TransactionOf<Db> = Db extends { $transaction: infer Run } // Prisma
  ? CallbackArgument<Run>
  : Db extends { unsafe: unknown; begin: infer Run } // postgres.js
    ? CallbackArgument<Run>
    : Db extends { executeQuery: unknown; transaction(): { execute: infer Run } } // Kysely
      ? CallbackArgument<Run>
      : Db extends { transaction: infer Run } // Drizzle, Knex and TypeORM
        ? CallbackArgument<Run>
        : Db extends { totalCount: number; connect: { (): Promise<infer Client>; (callback: never): void } } // pg
          ? Client
          : unknown;

/**
 * A token for a PostgreSQL database, which is made like a `service`. `create` returns a pg `Pool`, or the
 * database object of Drizzle, Kysely, Knex, Prisma, TypeORM or postgres.js. A step that names the token as its
 * `transaction` runs in a transaction of that database, and there `ctx.get` returns that transaction.
 */
export function database<Db>(
  name: string,
  create: () => Db,
  options: { readonly close?: (value: Awaited<Db>) => unknown } = {},
): Token<TransactionOf<Awaited<Db>>> & Definition<"database"> {
  const problems = [
    ...required(aFunction)(create, "its second argument"),
    ...fields({ close: aFunction })(options, "options"),
  ];
  throwIfInvalid(
    "the definitions",
    problems.map((problem) => `The database "${name}": ${problem}`),
  );
  return define("database", { name, create, close: options.close });
}

/** A token whose value is made from the payload on first use, once for each delivery. */
export function computed<const Types extends OneOrMoreTypes, T>(
  type: Types,
  compute: (payload: Payload<Types>, ctx: Context) => T,
): Token<T> {
  return define("computed", { name: compute.name || "computed", types: typeList(type), compute });
}

/** A token that middleware fills with `ctx.set`. Reading it before that throws. */
export function token<T>(name: string): Token<T> {
  return define("token", { name });
}

export interface ProvideDefinition extends Definition<"provide"> {
  readonly token: Token;
  readonly value: unknown;
}

/**
 * Gives a `service`, `database` or `token` its value, as from a dependency injection container. Add the result
 * to `handlers`. The value wins over the token's `create`, and is never closed. That of a database is what its
 * `create` would return; in the harness it is what the step gets as its transaction.
 */
export function provide<Given extends Token>(
  token: Given,
  value: NoInfer<Providable<Given>>,
): Definition<"provide"> {
  return define("provide", { token, value });
}

type Providable<Given> =
  Given extends Definition<"database"> ? unknown : Given extends Token<infer T> ? T | Awaited<T> : never;
