import { shareAcrossCopies } from "./shared-error.js";

/** Wrong options or definitions, which no retry can fix. The command line exits with status 2. */
export class ConfigError extends Error {
  override readonly name = "ConfigError";

  static {
    shareAcrossCopies(this, "ConfigError");
  }
}

/** Combines all `problems` into one error, so that they can be fixed in one go. */
export function combinedConfigError(subject: string, problems: readonly string[]): ConfigError {
  if (problems.length === 1) return new ConfigError(problems[0]);
  return new ConfigError(
    `${problems.length} problems in ${subject}:\n${problems.map((f) => `  - ${f}`).join("\n")}`,
  );
}

export function throwIfInvalid(subject: string, problems: readonly string[]): void {
  if (problems.length > 0) throw combinedConfigError(subject, problems);
}
