import { execFile } from "node:child_process";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";

const VERSION = "3.4.4";
const run = promisify(execFile);

/** The path of a Python that has BullMQ's own package. It is installed once, into `.cache`. */
export async function pythonWithBullmq() {
  const venv = fileURLToPath(new URL(`../../.cache/python-bullmq-${VERSION}`, import.meta.url));
  const python = join(venv, "bin/python");
  if (await run(python, ["-c", "import bullmq"]).catch(() => undefined)) return python;
  try {
    await run("python3", ["-m", "venv", "--clear", venv]);
    await run(python, ["-m", "pip", "install", "--quiet", `bullmq==${VERSION}`]);
  } catch (cause) {
    throw new Error(
      "These tests need Python 3.10 or later with venv and pip, and access to PyPI. Install it with " +
        "`sudo apt-get install python3-venv` (Debian, Ubuntu) or `brew install python` (macOS).",
      { cause },
    );
  }
  return python;
}
