import { shareAcrossCopies } from "./shared-error.js";

/** Wrong options or definitions, which no retry can fix. The command line exits with status 2. */
export class ConfigError extends Error {
  override readonly name = "ConfigError";

  static {
    shareAcrossCopies(this, "ConfigError");
  }
}

/** Combines all `problems` into one error, so that they can be fixed in one go. */
export function configFaults(subject: string, faults: readonly string[]): ConfigError {
  if (faults.length === 1) return new ConfigError(faults[0]);
  return new ConfigError(
    `${faults.length} faults in ${subject}:\n${faults.map((f) => `  - ${f}`).join("\n")}`,
  );
}

export function throwIfFaulty(subject: string, faults: readonly string[]): void {
  if (faults.length > 0) throw configFaults(subject, faults);
}
