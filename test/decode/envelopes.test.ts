import { CloudEvent, Kafka } from "cloudevents";
import { describe, expect, test } from "vitest";
import { z } from "zod";
import { message } from "../../src/define/message.js";
import { read, UPDATE, UPDATE_JSON } from "./reading.js";

const AN_UPDATE = { type: "UI_UPDATE", payload: UPDATE };
const refused = (reason, text = "") => ({ reason, message: expect.stringContaining(text) });

describe("a type in the body", () => {
  const typeFields = ["MessageType", "messageType", "message_type", "MESSAGE_TYPE", "type", "Type"];

  test.each([...typeFields, "eventType", "EventType", "event_type"])("is read from %s", async (field) => {
    expect(await read({ body: { [field]: "UI_UPDATE", ...UPDATE } })).toMatchObject(AN_UPDATE);
    for (const holder of ["Payload", "payload", "data", "DATA"]) {
      for (const held of [UPDATE, UPDATE_JSON, `\ufeff ${UPDATE_JSON}`]) {
        expect(await read({ body: { [holder]: held, [field]: "UI_UPDATE" } })).toMatchObject(AN_UPDATE);
      }
    }
  });

  test.each(["ui_update", " UI_UPDATE\r\n", "COM.ACME.UIUPDATE"])("may be spelt %j", async (name) => {
    expect(await read({ body: { MessageType: name, Payload: UPDATE_JSON } })).toMatchObject(AN_UPDATE);
    expect(await read({ type: name, body: UPDATE })).toMatchObject(AN_UPDATE);
  });

  test("that is misspelt gets the nearest name", async () => {
    const result = await read({ body: { MessageType: "UI_UPDAET", Payload: UPDATE_JSON } });
    expect(result).toMatchObject({ ...refused("unknown-type", 'mean "UI_UPDATE"'), type: "UI_UPDAET" });
  });

  test("is shown without its control characters", async () => {
    const result = await read({ body: { type: "\x1b[2J\u202e" } });
    expect(result).toMatchObject(refused("unknown-type", "\\u001b[2J\\u202e"));
  });

  test.each(["{}", "[]", "null", "7", '{"type":7}', '{"type":" "}', null])(
    "is missing in %j",
    async (body) => {
      expect(await read({ body })).toMatchObject(refused("malformed", "names no type"));
    },
  );

  test("names the payload field whose string is cut short", async () => {
    const result = await read({ body: { MessageType: "UI_UPDATE", Payload: '{"TransactionId":' } });
    expect(result).toMatchObject({ ...refused("malformed", '"Payload" is not JSON'), type: "UI_UPDATE" });
  });

  test("leaves it to the schema whether a string is the payload or holds it", async () => {
    const types = [message("text", z.string()), message("count", z.number())];
    expect((await read({ body: { type: "text", data: "42" } }, { types })).payload).toBe("42");
    expect((await read({ body: { type: "count", data: "42" } }, { types })).payload).toBe(42);
  });
});

describe("a type outside the body", () => {
  const assembly = "Acme.Billing, Version=1.0.0.0, Culture=neutral";
  const enclosed = "NServiceBus.EnclosedMessageTypes";

  test.each([
    ["postroom-type", "UI_UPDATE"],
    ["ce_type", "com.acme.UiUpdate"],
    ["__TypeId__", "com.acme.UiUpdate"],
    ["__TypeId__", '"com.acme.UiUpdate"'],
    [enclosed, "Acme.Billing.UiUpdate"],
    [enclosed, `Acme.Billing.UiUpdate, ${assembly}`],
    [enclosed, `Acme.Newer, ${assembly};Acme.Billing.UiUpdate, ${assembly};order.placed`],
  ])("is read from %s: %s", async (name, value) => {
    expect(await read({ headers: { [name]: value }, body: UPDATE })).toMatchObject(AN_UPDATE);
    expect(await read({ headers: { [name]: Buffer.from(value) }, body: UPDATE })).toMatchObject(AN_UPDATE);
  });

  test("is the last value of a repeated header, and no null one", async () => {
    const headers = [
      ["ce_type", null],
      ["__TypeId__", "old"],
      ["__TypeId__", "UI_UPDATE"],
    ];
    expect(await read({ headers, body: UPDATE })).toMatchObject(AN_UPDATE);
  });

  test.each([{ type: "Other" }, { headers: { ce_type: "Other" } }])("is final: %j", async (record) => {
    const result = await read({ ...record, body: { type: "UI_UPDATE", data: UPDATE } });
    expect(result).toMatchObject({ reason: "unknown-type", type: "Other" });
  });

  test("makes the body a bare payload, even one that looks like an envelope", async () => {
    const body = { type: "UI_UPDATE", data: UPDATE };
    expect(await read({ type: "anything", body })).toMatchObject({ type: "anything", payload: body });
    expect(await read({ jobName: "anything", body })).toMatchObject({ type: "anything", payload: body });
  });

  test("gives way, as a job's name that is no type, only to a full envelope", async () => {
    expect(await read({ jobName: "job", body: { type: "UI_UPDATE", data: UPDATE } })).toMatchObject(
      AN_UPDATE,
    );
    const flat = await read({ jobName: "job", body: { type: "UI_UPDATE", ...UPDATE } });
    expect(flat).toMatchObject({ reason: "unknown-type", type: "job" });
  });

  test("is the queue's name only if the body names none", async () => {
    const options = { queue: "UI_UPDATE" };
    expect(await read({ body: UPDATE }, options)).toMatchObject(AN_UPDATE);
    expect(await read({ body: { eventType: "Other", ...UPDATE } }, options)).toMatchObject({ type: "Other" });
  });
});

describe("what the CloudEvents SDK writes", () => {
  const event = (data) => new CloudEvent({ id: "e-1", source: "/billing", type: "com.acme.UiUpdate", data });

  test.each([
    ["structured", "JSON", UPDATE],
    ["structured", "bytes", Buffer.from(UPDATE_JSON)],
    ["binary", "JSON", UPDATE],
    ["binary", "bytes", Buffer.from(UPDATE_JSON)],
  ])("is read in %s mode with %s as data", async (mode, _, data) => {
    const { headers, value } = Kafka[mode](event(data));
    expect(await read({ headers, body: value })).toEqual({ ...AN_UPDATE, id: "e-1" });
  });

  test("is null with no data, and not the event itself", async () => {
    const { value } = Kafka.structured(new CloudEvent({ source: "/", type: "anything" }));
    expect(await read({ body: value })).toMatchObject({ type: "anything", payload: null });
  });

  test("is refused if data_base64 was damaged", async () => {
    const body = { specversion: "1.0", id: "e-1", type: "anything", data_base64: "e3!0=" };
    expect(await read({ body })).toMatchObject({ ...refused("malformed", "not base64"), messageId: "e-1" });
  });
});

describe("MassTransit", () => {
  const body = (...messageType) => ({ messageId: "m-1", messageType, message: UPDATE, headers: {} });

  test("gives the first registered of its URNs, and its id", async () => {
    const urns = ["urn:message:Acme:Newer", "urn:message:Acme.Billing:UiUpdate", "urn:message:order:placed"];
    expect(await read({ body: body(...urns) })).toEqual({ ...AN_UPDATE, id: "m-1" });
  });

  test("matches a whole URN too", async () => {
    const types = [message("mine", z.unknown(), { aliases: ["urn:message:Acme:Thing"] })];
    expect(await read({ body: body("urn:message:Acme:Thing") }, { types })).toMatchObject({ type: "mine" });
  });

  test("names the type that is unknown", async () => {
    const result = await read({ body: body("urn:message:Acme:Thing") });
    expect(result).toMatchObject({ reason: "unknown-type", type: "Acme.Thing", messageId: "m-1" });
  });
});

describe("the envelope option", () => {
  const envelope = (value, headers) =>
    value.kind && { type: headers.prefix + value.kind, payload: value.body };

  test("is tried first, and the built-in forms after it", async () => {
    const body = { kind: "UPDATE", body: UPDATE, type: "anything" };
    expect(await read({ body, headers: { prefix: "UI_" } }, { envelope })).toMatchObject(AN_UPDATE);
    expect(await read({ body: { type: "UI_UPDATE", data: UPDATE } }, { envelope })).toMatchObject(AN_UPDATE);
  });

  test("keeps exact numbers, even in an object of its own making", async () => {
    const move = ({ n, p }) => ({ type: "order.placed", payload: { OrderId: n, Price: p } });
    const { payload } = await read({ body: '{"n":9007199254740993,"p":19.90}' }, { envelope: move });
    expect(payload).toEqual({ OrderId: 9007199254740993n, Price: "19.90" });
  });

  test.each([
    ["threw", (value) => value.a.b],
    ["returned a promise", () => Promise.reject(new Error("no"))],
  ])("makes the message malformed if it %s", async (text, broken) => {
    expect(await read({ body: {} }, { envelope: broken })).toMatchObject(refused("malformed", text));
  });
});

describe.each(["__proto__", "constructor", "toString"])("the name %s", (name) => {
  test("is an unknown type until it is defined", async () => {
    const types = [message(name, z.unknown())];
    for (const record of [{ type: name, body: {} }, { body: { type: name, data: {} } }]) {
      expect(await read(record)).toMatchObject({ reason: "unknown-type", type: name });
      expect(await read(record, { types })).toMatchObject({ type: name, payload: {} });
    }
  });

  test("is a plain field, also where numbers are rewritten", async () => {
    const types = [message("t", z.unknown(), { exact: [`a.${name}`] })];
    const body = `{"${name}":{"polluted":9007199254740993},"a":{"${name}":1.50}}`;
    const { payload } = await read({ type: "t", body }, { types });
    expect(Object.entries(payload)[0]).toEqual([name, { polluted: 9007199254740993n }]);
    expect(Object.entries(payload.a)).toEqual([[name, "1.50"]]);
    expect(Object.getPrototypeOf(payload)).toBe(Object.prototype);
    expect({}.polluted).toBeUndefined();
  });

  test("is a plain header, and lends the body no type", async () => {
    const envelope = (_, headers) => ({ type: "anything", payload: Object.entries(headers) });
    expect((await read({ headers: [[name, "x"]], body: {} }, { envelope })).payload).toEqual([[name, "x"]]);
    expect(await read({ body: `{"${name}":{"type":"anything"}}` })).toMatchObject({ reason: "malformed" });
  });
});
