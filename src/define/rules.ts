import { relative, resolve } from "node:path";
import type { MaybeAsync } from "../base/maybe-async.js";
import type { RuleGroup } from "../rules/group.js";
import { define, type Definition } from "./definition.js";

export type { RuleGroup };

export interface RulesDefinition extends Definition<"rules"> {
  /** One group or an array of them, unchecked. Called at start-up and on each reload. */
  load(): Promise<unknown>;
}

/** Notices the rule files that have come to a handlers folder, or left it, since it was loaded. */
export interface RuleFolderDefinition extends Definition<"rule-folder"> {
  changes(): Promise<{ added: readonly RulesDefinition[]; removed: readonly Definition[] }>;
}

/**
 * Defines rule groups from data, or from a function that loads them, say from a database. The function is
 * called at start-up and again on SIGHUP and `worker.reload()`.
 */
export function rules(
  source: RuleGroup | readonly RuleGroup[] | (() => MaybeAsync<RuleGroup | readonly RuleGroup[]>),
): Definition<"rules"> {
  return define("rules", { load: async () => (typeof source === "function" ? await source() : source) });
}

/** The groups of a `*.rules.json` file, which is read again on each load. */
export function ruleFile(path: string): RulesDefinition {
  const file = resolve(path);
  const site = relative(process.cwd(), file);
  const load = async (): Promise<unknown> => {
    const { readRuleFile } = await import("../rules/rule-file.js");
    return readRuleFile(file, site);
  };
  return define("rules", { load }, site);
}

/** `known` has the rule files that `dir` held when it was loaded, by path; `list` gives those that it holds now. */
export function ruleFolder(
  dir: string,
  known: ReadonlyMap<string, Definition>,
  list: () => Promise<readonly string[]>,
): RuleFolderDefinition {
  const changes: RuleFolderDefinition["changes"] = async () => {
    const paths = await list();
    return {
      added: paths.filter((path) => !known.has(path)).map(ruleFile),
      removed: [...known].flatMap(([path, definition]) => (paths.includes(path) ? [] : definition)),
    };
  };
  return define("rule-folder", { changes }, relative(process.cwd(), dir) || ".");
}
