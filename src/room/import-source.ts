import { relative } from "node:path";
import type { Jiti } from "jiti";
import { ConfigError } from "../base/config-error.js";
import { errorMessage } from "../base/describe-error.js";

let loader: Promise<Jiti> | undefined;

/** Imports a user's TypeScript or JavaScript file with no build step, and gives its exports. */
export async function importSource(file: string): Promise<Record<string, unknown>> {
  const jiti = await (loader ??= createLoader());
  try {
    return await jiti.import<Record<string, unknown>>(file);
  } catch (error) {
    const reason = errorMessage(error).replace(/\nRequire stack:[^]*/, "");
    throw new ConfigError(`${relative(process.cwd(), file)} cannot be loaded: ${reason}`, { cause: error });
  }
}

async function createLoader(): Promise<Jiti> {
  const [{ createJiti }, api] = await Promise.all([import("jiti"), import("../index.js")]);
  // The user's files get the copy of postroom that is running, wherever they are.
  const options = { virtualModules: { postroom: api } };
  try {
    return createJiti(import.meta.url, { ...options, tsconfigPaths: process.cwd() });
  } catch {
    // A production install may lack the package that tsconfig.json extends. Only its aliases are lost.
    return createJiti(import.meta.url, options);
  }
}
