import { fileURLToPath } from "node:url";
import { defineConfig } from "vitest/config";

const source = (path: string) => fileURLToPath(new URL(`src/${path}`, import.meta.url));

/** It reports the outbox's fields and metrics too, so it needs PostgreSQL. */
const OUTPUT_REPORT = "test/api/output.test.ts";

// A project for each broker, so that `vitest --project core` starts none of them.
const broker = (name: string, ...globalSetup: string[]) => ({
  extends: true as const,
  test: { name, include: [`test/${name}/**/*.test.ts`], globalSetup },
});

export default defineConfig({
  resolve: {
    alias: [
      { find: /^postroom$/, replacement: source("index.ts") },
      { find: /^postroom\/console$/, replacement: source("console/index.ts") },
      { find: /^postroom\/testing$/, replacement: source("testing/index.ts") },
    ],
  },
  test: {
    testTimeout: 90_000,
    hookTimeout: 120_000,
    // Most of the time goes in waiting for brokers and child processes, not in computing.
    maxWorkers: 3,
    projects: [
      {
        extends: true,
        test: {
          name: "core",
          include: ["test/**/*.test.ts", "handlers/**/*.test.ts"],
          exclude: [
            "test/bullmq/**",
            "test/kafka/**",
            "test/postgres/**",
            "test/outbox/**",
            "test/fixtures/**",
            OUTPUT_REPORT,
          ],
        },
      },
      {
        extends: true,
        test: { name: "output", include: [OUTPUT_REPORT], globalSetup: ["test/brokers/postgres-setup.ts"] },
      },
      broker("bullmq", "test/brokers/redis-setup.ts"),
      broker("kafka", "test/brokers/kafka-setup.ts"),
      broker("postgres", "test/brokers/postgres-setup.ts"),
      broker("outbox", ...["postgres", "redis", "kafka"].map((name) => `test/brokers/${name}-setup.ts`)),
    ],
  },
});
