import { withDeadline } from "../base/deadline.js";
import { errorMessage } from "../base/describe-error.js";
import { didYouMean } from "../base/nearest.js";
import { anyMessage, isAnyMessage, lineage, type MessageType } from "../define/message.js";
import type { RulesDefinition } from "../define/rules.js";
import type { StepDefinition } from "../define/steps.js";
import { type CompiledGroup, type CompiledRule, compileGroups } from "../rules/group.js";
import { type Catalog, isMessageType } from "./catalog.js";

/** A rule group whose type and action names have been found among the definitions. */
export interface LoadedGroup {
  readonly group: CompiledGroup;
  readonly order: number;
  readonly site: string;
  readonly types: readonly MessageType[];
  readonly actions: ReadonlyMap<CompiledRule, StepDefinition>;
}

/**
 * The minimum time-out for loading rules. A step's time-out may be too short for a first database connection.
 */
const LEAST_TIMEOUT = 10_000;

/** Loads every rule group afresh, and adds what is wrong with them to `problems`. */
export async function loadRules(
  catalog: Catalog,
  timeout: number,
  problems: string[],
): Promise<LoadedGroup[]> {
  const loaded: LoadedGroup[] = [];
  const limit = Math.max(timeout, LEAST_TIMEOUT);
  for (const definition of await currentSources(catalog, problems)) {
    const { order, site } = definition;
    let data: unknown;
    try {
      data = await withDeadline(definition.load(), limit, `It timed out after ${limit} ms.`);
    } catch (error) {
      const message = errorMessage(error);
      problems.push(
        message.includes(site) ? message : `The rules of ${site} could not be loaded: ${message}`,
      );
      continue;
    }
    const compiled = compileGroups(data, site);
    for (const problem of compiled.problems) problems.push(problem);
    for (const group of compiled.groups) {
      const report = (problem: string): void => void problems.push(`${site}: ${problem}`);
      const types = findTypes(group, catalog, report);
      loaded.push({ group, order, site, types, actions: findActions(group, types, catalog, report) });
    }
  }
  return loaded;
}

async function currentSources(catalog: Catalog, problems: string[]): Promise<readonly RulesDefinition[]> {
  let sources = catalog.rules;
  for (const folder of catalog["rule-folder"]) {
    try {
      const { added, removed } = await folder.changes();
      sources = [...sources.filter((source) => !removed.includes(source)), ...added];
    } catch (error) {
      problems.push(`The folder ${folder.site} could not be searched for rule files: ${errorMessage(error)}`);
    }
  }
  return sources;
}

function findTypes(group: CompiledGroup, catalog: Catalog, report: (problem: string) => void): MessageType[] {
  const known = new Map([anyMessage, ...catalog.message].map((type) => [type.name, type]));
  return group.types.flatMap((name) => {
    const type = known.get(name);
    if (!type) report(`group "${group.name}" names the unknown type "${name}".${advice(name, known.keys())}`);
    return type ?? [];
  });
}

function findActions(
  group: CompiledGroup,
  types: readonly MessageType[],
  catalog: Catalog,
  report: (problem: string) => void,
): Map<CompiledRule, StepDefinition> {
  const known = new Map(catalog.action.map((action) => [action.name, action]));
  const actions = new Map<CompiledRule, StepDefinition>();
  for (const rule of group.rules) {
    const action = known.get(rule.action);
    if (!action) {
      report(
        `rule "${rule.step}" names the unknown action "${rule.action}".${advice(rule.action, known.keys())}`,
      );
      continue;
    }
    const takes = action.types.filter(isMessageType);
    const misfit = types.find((type) => !takes.some((t) => isAnyMessage(t) || lineage(type).includes(t)));
    if (misfit)
      report(`rule "${rule.step}" names the action "${action.name}", which does not take ${misfit.name}.`);
    actions.set(rule, action);
  }
  return actions;
}

function advice(name: string, choices: Iterable<string>): string {
  const all = [...choices].filter((choice) => typeof choice === "string" && choice !== anyMessage.name);
  if (all.length === 0) return " None is defined.";
  return (
    didYouMean(name, all) || ` Choose from ${all.slice(0, 20).join(", ")}${all.length > 20 ? ", …" : "."}`
  );
}
