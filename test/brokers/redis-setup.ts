import { startRedis } from "./redis.js";

/** Leaves the URL of a Redis in POSTROOM_TEST_REDIS_URL, unless one is there. */
export default async function setUp() {
  if (process.env.POSTROOM_TEST_REDIS_URL) return;
  const redis = (await inContainer()) ?? (await startRedis());
  process.env.POSTROOM_TEST_REDIS_URL = redis.url;
  return () => redis.close();
}

/** Undefined where no Docker engine answers. */
async function inContainer() {
  const { GenericContainer, getContainerRuntimeClient, Wait } = await import("testcontainers");
  if (!(await getContainerRuntimeClient().catch(() => undefined))) return undefined;
  const container = await new GenericContainer("redis:7-alpine")
    .withExposedPorts(6379)
    .withWaitStrategy(Wait.forLogMessage("Ready to accept connections"))
    .start();
  return {
    url: `redis://${container.getHost()}:${container.getMappedPort(6379)}`,
    close: async () => void (await container.stop()),
  };
}
