import { execFile } from "node:child_process";
import * as fs from "node:fs";
import { join } from "node:path";
import { promisify } from "node:util";
import { CACHE } from "../brokers/kafka.js";
import { ROOT } from "../support/cli.js";

const run = promisify(execFile);
const { version } = JSON.parse(
  fs.readFileSync(join(ROOT, "node_modules/@prisma/client/package.json"), "utf8"),
);

const SCHEMA = `
generator client {
  provider = "prisma-client"
  output   = "client"
  importFileExtension = "js"
}
datasource db {
  provider = "postgresql"
}
model notes {
  id   Int    @id @default(autoincrement())
  text String
}
`;

/** Fills a folder once, even if several test files ask for it at the same time. */
async function once(folder: string, fill: (partial: string) => Promise<unknown>) {
  if (fs.existsSync(folder)) return folder;
  fs.mkdirSync(join(folder, ".."), { recursive: true });
  const partial = fs.mkdtempSync(`${folder}-`);
  try {
    await fill(partial);
    if (!fs.existsSync(folder)) fs.renameSync(partial, folder);
  } finally {
    fs.rmSync(partial, { recursive: true, force: true });
  }
  return folder;
}

/**
 * Generates a Prisma client in .cache/prisma. Prisma's command line takes 300 MB and downloads an engine as it
 * is installed, so it is no dev dependency: it is fetched once, without its install scripts.
 */
export function generatePrismaClient() {
  return once(join(ROOT, ".cache/prisma"), async (project) => {
    const tool = await once(join(CACHE, `prisma-${version}`), (folder) => {
      const flags = ["--ignore-scripts", "--no-audit", "--no-fund", "--prefix", folder];
      return run("npm", ["install", ...flags, `prisma@${version}`], { cwd: folder });
    });
    fs.writeFileSync(join(project, "schema.prisma"), SCHEMA);
    // Generating never runs the schema engine. Naming any file as that engine keeps it from being downloaded.
    const env = { ...process.env, CHECKPOINT_DISABLE: "1", PRISMA_SCHEMA_ENGINE_BINARY: process.execPath };
    const cli = join(tool, "node_modules/prisma/build/index.js");
    await run(process.execPath, [cli, "generate", "--schema", "schema.prisma"], { cwd: project, env });
  });
}
