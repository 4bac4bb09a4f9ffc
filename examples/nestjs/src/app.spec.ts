// The whole application, on the Redis at REDIS_URL. It removes the waiting jobs of the queue "orders" there.
import { setTimeout as sleep } from "node:timers/promises";
import { getQueueToken } from "@nestjs/bullmq";
import type { INestApplication } from "@nestjs/common";
import { Test } from "@nestjs/testing";
import type { Queue } from "bullmq";
import { InvalidPayloadError, type Postroom } from "postroom";
import { AppModule } from "./app.module";
import { CONSOLE_PATH, ORDERS_QUEUE } from "./config";
import { OrderPlaced } from "./orders/orders.handlers";
import { PaymentsService } from "./orders/payments.service";
import { POSTROOM } from "./postroom/postroom.module";

jest.setTimeout(60_000);

let app: INestApplication;
let url: string;
let closing: Promise<void> | undefined;

beforeEach(async () => {
  const module = await Test.createTestingModule({ imports: [AppModule] }).compile();
  await module.get<Queue>(getQueueToken(ORDERS_QUEUE)).drain(true);
  app = module.createNestApplication();
  await app.listen(0, "127.0.0.1");
  url = await app.getUrl();
  closing = undefined;
});

afterEach(() => closing ?? app.close());

function place(order: object): Promise<Response> {
  const headers = { "content-type": "application/json" };
  return fetch(`${url}/orders`, { method: "POST", headers, body: JSON.stringify(order) });
}

async function until(condition: () => boolean | Promise<boolean>): Promise<void> {
  while (!(await condition())) await sleep(10);
}

test("a job from the BullMQ producer reaches handlers that use Nest's providers", async () => {
  await place({ id: "A-1", total: 20 });
  const receipt = (): Promise<Response> => fetch(`${url}/orders/A-1/receipt`);
  await until(async () => (await receipt()).ok);
  expect(await (await receipt()).json()).toEqual({ paymentId: "payment-A-1-20" });
});

test("an invalid job becomes a dead letter, and an invalid send is refused", async () => {
  const room = app.get<Postroom>(POSTROOM);
  const { dead } = await room.status();
  await place({ id: "A-2", total: "free" });
  await until(async () => (await room.status()).dead > dead);
  await expect(room.send(OrderPlaced, { id: "A-3", total: -1 })).rejects.toThrow(InvalidPayloadError);
});

test("the console is mounted behind the login, and discards a dead letter", async () => {
  process.env.ADMIN_SESSION = "s3cret";
  const headers = { cookie: "session=s3cret", "content-type": "application/json" };
  const ask = (path: string, init?: RequestInit): Promise<Response> =>
    fetch(`${url}${CONSOLE_PATH}${path}`, { headers, ...init });
  expect((await ask("/api/depths", { headers: {} })).status).toBe(403);
  expect(await (await ask("")).text()).toContain('src="./queues/main.js"');

  const room = app.get<Postroom>(POSTROOM);
  const { dead } = await room.status();
  await place({ id: "A-5", total: "free" });
  await until(async () => (await room.status()).dead > dead);
  const { id } = (await (await ask(`/api/search?queue=${ORDERS_QUEUE}&grep=A-5`)).json()) as { id: string };
  const body = JSON.stringify({ kind: "discard", search: id });
  expect((await ask("/api/jobs", { method: "POST", body })).status).toBe(202);
  await until(async () => (await room.status()).dead === dead);
});

test("shutdown lets a running message finish before its provider is closed", async () => {
  const payments = app.get(PaymentsService);
  const charge = payments.charge.bind(payments);
  const spy = jest.spyOn(payments, "charge").mockImplementation(async (total, key) => {
    closing = app.close();
    // Long enough for every hook that does not wait for the worker.
    await sleep(100);
    return charge(total, key);
  });
  await app.get<Postroom>(POSTROOM).send(OrderPlaced, { id: "A-4", total: 5 });
  await until(() => closing !== undefined);
  await closing;
  await expect(spy.mock.results[0]?.value).resolves.toBe("payment-A-4-5");
});
