import { startPostgres } from "./postgres.js";

/** Leaves a superuser's URL of a PostgreSQL in POSTROOM_TEST_POSTGRES_URL, unless one is there. */
export default async function setUp() {
  if (process.env.POSTROOM_TEST_POSTGRES_URL) return;
  const postgres = (await inContainer()) ?? (await startPostgres());
  process.env.POSTROOM_TEST_POSTGRES_URL = postgres.url;
  return () => postgres.close();
}

/** Undefined where no Docker engine answers. */
async function inContainer() {
  const { GenericContainer, getContainerRuntimeClient, Wait } = await import("testcontainers");
  if (!(await getContainerRuntimeClient().catch(() => undefined))) return undefined;
  const container = await new GenericContainer("postgres:17-alpine")
    .withEnvironment({ POSTGRES_PASSWORD: "postroom-tests" })
    .withCommand(["postgres", "-c", "max_connections=300", "-c", "fsync=off"])
    .withExposedPorts(5432)
    // The image starts a first server only to set up the data folder.
    .withWaitStrategy(Wait.forLogMessage("ready to accept connections", 2))
    .start();
  return {
    url: `postgres://postgres:postroom-tests@${container.getHost()}:${container.getMappedPort(5432)}/postgres`,
    close: async () => void (await container.stop()),
  };
}
