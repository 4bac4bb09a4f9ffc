export const REDIS_URL = process.env.REDIS_URL ?? "redis://127.0.0.1:6379";
export const ORDERS_QUEUE = "orders";
export const CONSOLE_PATH = "/admin/queues";
