import { spawnSync } from "node:child_process";
import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import { chromium } from "playwright-core";

const NAMES = ["chromium", "chromium-browser", "google-chrome-stable", "google-chrome"];
const ON_MACOS = [
  "/Applications/Chromium.app/Contents/MacOS/Chromium",
  "/Applications/Google Chrome.app/Contents/MacOS/Google Chrome",
];

function find() {
  const folders = (process.env.PATH ?? "").split(delimiter);
  const onPath = NAMES.flatMap((name) => folders.map((folder) => join(folder, name)));
  return [...onPath, ...ON_MACOS].find((path) => existsSync(path));
}

/** Only as root: a test run must not ask for a password. Gives what apt-get said if it failed. */
function install() {
  if (process.getuid?.() !== 0) return "";
  const env = { ...process.env, DEBIAN_FRONTEND: "noninteractive" };
  const wait = ["-o", "DPkg::Lock::Timeout=120"];
  for (const args of [["update"], ["install", "-y", "--no-install-recommends", "chromium"]]) {
    const { status, stderr } = spawnSync("apt-get", ["-qq", ...wait, ...args], { env, encoding: "utf8" });
    if (status !== 0) return stderr ?? "";
  }
  return "";
}

export function chromiumPath() {
  const given = process.env.CHROMIUM_PATH;
  if (given && !existsSync(given)) throw new Error(`CHROMIUM_PATH is ${given}, but there is no such file.`);
  const complaint = given || find() ? "" : install();
  const path = given || find();
  if (path) return path;
  throw new Error(
    "The console's tests need Chromium. On Debian run `sudo apt-get install chromium`; elsewhere install " +
      `Chromium or Chrome, and set CHROMIUM_PATH to its executable.\n${complaint}`,
  );
}

export function launchChromium() {
  // Every name but loopback's fails inside the browser, so that it cannot call home.
  const args = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost"];
  return chromium.launch({ executablePath: chromiumPath(), args });
}
