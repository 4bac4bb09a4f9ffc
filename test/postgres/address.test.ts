import { ConfigError } from "postroom";
import { expect, test } from "vitest";
import { readAddress } from "../../src/transports/postgres/address.js";

const configOf = (url, settings = {}) => readAddress(url, settings).servers[0].config;

test.each([
  ["postgresql://ann:p%40ss%2F@db:6543/shop", { user: "ann", password: "p@ss/", host: "db", port: 6543 }],
  ["postgres://ann:p@ss,word@db/shop", { password: "p@ss,word", host: "db", database: "shop" }],
  ["postgres://[::1]:5433/shop", { host: "::1", port: 5433 }],
  ["postgres://ann@/shop?host=/run/postgresql", { user: "ann", host: "/run/postgresql", database: "shop" }],
  ["postgres://%2Frun%2Fpostgresql/shop", { host: "/run/postgresql" }],
  ["postgres://db:5432?user=ann@shop&dbname=shop", { user: "ann@shop", database: "shop" }],
  ["postgres://db/shop?connect_timeout=20", { connectionTimeoutMillis: 20_000 }],
  ["postgres://db/shop?sslmode=disable", { ssl: false }],
  ["postgres://db/shop?sslmode=no-verify", { ssl: { rejectUnauthorized: false } }],
  ["postgres://db/shop?sslmode=require&uselibpqcompat=true", { ssl: { rejectUnauthorized: false } }],
])("%s is read", (url, expected) => expect(configOf(url)).toMatchObject(expected));

test("the parameters of other programs are ignored, and Prisma's schema is not ours", () => {
  const url = "postgres://db/shop?schema=public&pgbouncer=true&connection_limit=1&channel_binding=require";
  expect(readAddress(url)).toMatchObject({ schema: "postroom", create: true });
  expect(configOf(url)).toEqual(configOf("postgres://db/shop"));
});

test("a list of hosts gives a server for each", () => {
  const { servers } = readAddress("postgres://ann:secret@one:5432,two:5433/shop");
  expect(servers.map(({ label }) => label)).toEqual(["one:5432", "two:5433"]);
});

test("the postgres option fills in what the URL leaves out", () => {
  const settings = { max: 3, user: "bob", password: "secret", ssl: { ca: "authority" } };
  expect(configOf("postgres://ann@db/shop?sslmode=require", settings)).toMatchObject({
    ...settings,
    user: "ann",
  });
});

test.each([
  ["postgres://ann:12/hunter2@db/shop", /percent-encode/],
  ["postgres://ann:12?hunter2@db/shop", /percent-encode/],
  ["postgres://ann:12#hunter2@db/shop", /percent-encode/],
  ["postgres://ann:hunter2@db:99999/shop", /not valid/],
  ["postgres://ann:hunter2@db/shop?sslmode=on", /sslmode is "on"/],
  ["postgres://ann:hunter2@db/shop?create=no", /create is "no"/],
  ["postgres://ann:hunter2@db/shop?postroom_shema=x", /Did you mean.*postroom_schema/],
  [`postgres://ann:hunter2@db/shop?postroom_schema=${"x".repeat(64)}`, /1 to 63 bytes/],
  ["postgres://ann:hunter2@db/shop?sslrootcert=missing.pem", /TLS settings.*missing\.pem/],
])("%s is refused without its password", (url, message) => {
  expect(() => readAddress(url)).toThrow(ConfigError);
  expect(() => readAddress(url)).toThrow(message);
  expect(() => readAddress(url)).not.toThrow(/hunter2/);
});

test.each([
  [{ query() {} }, /not a pool or a client/],
  [{ connectionString: "postgres://db" }, /Give that as the URL/],
])("the postgres option %o is refused", (settings, message) => {
  expect(() => readAddress("postgres://db/shop", settings)).toThrow(message);
});
