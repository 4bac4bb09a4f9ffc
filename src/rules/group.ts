import { didYouMean } from "../base/nearest.js";
import type { Warn } from "../base/warn-once.js";
import { hasRegex } from "./condition.js";
import { type CompiledFilter, type Filter, tryFilter } from "./filter.js";
import { watchKinds } from "./kind-check.js";
import { itemsAt, type Path } from "./path.js";
import { indexRules } from "./rule-index.js";
import { timeLimited } from "./time-limit.js";
import { frozenCopy, isList, isNumeric, isPlainObject, isTooDeep, kindOf } from "./values.js";

/** Rules as data: what a `*.rules.json` file holds. */
export interface RuleGroup {
  /** With a rule's id it names the step, as in `settlement/7`. */
  readonly group: string;
  /** The name of a message type, or several. */
  readonly type: string | readonly string[];
  /** Whether every matching rule runs or only the first. Default: "all". */
  readonly match?: "all" | "first" | undefined;
  /** The path of a list in the payload, of the ids of rules to skip. Default: none. */
  readonly completedField?: string | undefined;
  readonly description?: string | undefined;
  readonly rules: readonly {
    readonly id: string | number | bigint;
    readonly when: Filter;
    /** The name of an action. */
    readonly then: string;
    /** What the action gets as `params`. Default: `{}`. */
    readonly with?: unknown;
    readonly description?: string | undefined;
  }[];
}

export interface CompiledRule {
  /** `group/id`. */
  readonly step: string;
  readonly action: string;
  /** Frozen, since every delivery shares it. */
  readonly params: unknown;
  readonly filter: CompiledFilter;
}

export interface RuleVerdict {
  readonly rule: CompiledRule;
  readonly runs: boolean;
  readonly why?: string;
}

export interface CompiledGroup {
  readonly name: string;
  readonly types: readonly string[];
  readonly match: "all" | "first";
  readonly rules: readonly CompiledRule[];
  /** The rules to run, in file order. `warn` is called for a rule that compares a number with text. */
  matching(payload: unknown, warn?: Warn): readonly CompiledRule[];
  /** Every rule, in file order, with why it would not run. It takes time in proportion to the group's size. */
  explain(payload: unknown): readonly RuleVerdict[];
}

interface Rule extends CompiledRule {
  readonly id: string;
}

type Fields = Readonly<Record<string, unknown>>;
type Report = (problem: string) => void;

export const GROUP_FIELDS = ["$schema", "description", "group", "type", "match", "completedField", "rules"];
export const RULE_FIELDS = ["description", "id", "when", "then", "with"];

const NO_PARAMS = Object.freeze({});
const UNUSABLE = tryFilter({ never: { $in: [] } }, []);

/**
 * Checks and indexes one group or an array of them. `groups` must not be run if there are `problems`; it holds
 * what could be read, so that the caller can report unknown types and actions at the same time.
 */
export function compileGroups(data: unknown, site: string): { groups: CompiledGroup[]; problems: string[] } {
  const problems: string[] = [];
  const groups = (isList(data) ? Array.from(data) : [data]).flatMap((group, at) => {
    const place = isList(data) ? `${site}, group at position ${at + 1}` : site;
    if (isPlainObject(group)) return [readGroup(group, site, place, problems)];
    problems.push(
      `${place}: A rule group is an object with "group", "type" and "rules", but this is ${kindOf(group)}.`,
    );
    return [];
  });
  return { groups, problems };
}

function readGroup(data: Fields, site: string, place: string, problems: string[]): CompiledGroup {
  const name = isName(data.group) ? data.group : "?";
  const report: Report = (problem) =>
    problems.push(`${isName(data.group) ? `${site}, group "${name}"` : place}: ${problem}`);
  checkFields(data, GROUP_FIELDS, report);
  if (!isName(data.group)) report(`"group" must be the group's name.`);

  const types = isList(data.type) ? data.type : [data.type];
  if (types.length === 0 || !types.every(isName)) {
    report('"type" must be the name of a message type, or an array of such names.');
  }
  if (data.match !== undefined && data.match !== "all" && data.match !== "first") {
    report('"match" must be "all" or "first".');
  }
  const completed = typeof data.completedField === "string" ? data.completedField.split(".") : undefined;
  if (data.completedField !== undefined && (!completed || completed.includes(""))) {
    report('"completedField" must be the dotted path of a field in the payload.');
  }
  if (!isList(data.rules)) report('"rules" must be an array of rules.');

  const ids = new Set<string>();
  const rules = Array.from(isList(data.rules) ? data.rules : []).flatMap((rule, at) => {
    const id = isPlainObject(rule) ? idOf(rule.id) : undefined;
    const label = id === undefined ? `group "${name}", rule at position ${at + 1}` : `rule "${name}/${id}"`;
    const reportRule: Report = (problem) => problems.push(`${site}, ${label}: ${problem}`);
    const repeated = id !== undefined && ids.size === ids.add(id).size;
    if (repeated) reportRule("An earlier rule has the same id. Give each its own.");
    const read = readRule(rule, name, reportRule);
    return read && !repeated ? [read] : [];
  });
  const match = data.match === "first" ? "first" : "all";
  return {
    name,
    types: [...new Set(types.filter(isName))],
    match,
    rules,
    ...matcher(rules, match, completed),
  };
}

function readRule(data: unknown, group: string, report: Report): Rule | undefined {
  if (!isPlainObject(data)) {
    report(`A rule is an object with "id", "when" and "then", but this is ${kindOf(data)}.`);
    return undefined;
  }
  checkFields(data, RULE_FIELDS, report);
  const id = idOf(data.id);
  if (id === undefined) report('"id" must be a whole number or text.');
  if (!isName(data.then)) report('"then" must be the name of an action.');

  const problems: string[] = [];
  if (data.when === undefined) problems.push('"when" is missing. Use {} for a rule that always matches.');
  if (isTooDeep(data.with)) problems.push('"with" is nested more than 100 deep, or contains itself.');
  const filter = (problems.length === 0 ? tryFilter(data.when, problems) : undefined) ?? UNUSABLE;
  problems.forEach((problem) => report(problem));

  if (id === undefined || !isName(data.then) || !filter) return undefined;
  const params = problems.length === 0 ? frozenCopy(data.with ?? NO_PARAMS) : NO_PARAMS;
  return { id, step: `${group}/${id}`, action: data.then, params, filter };
}

function checkFields(data: Fields, known: readonly string[], report: Report): void {
  for (const [name, value] of Object.entries(data)) {
    if (!known.includes(name)) {
      report(`Unknown field "${name}".${didYouMean(name, known) || ` The fields are ${known.join(", ")}.`}`);
    } else if (
      (name === "description" || name === "$schema") &&
      value !== undefined &&
      typeof value !== "string"
    ) {
      report(`"${name}" must be text.`);
    }
  }
}

function isName(value: unknown): value is string {
  return typeof value === "string" && value.trim() !== "";
}

function idOf(value: unknown): string | undefined {
  return isName(value) || typeof value === "bigint" || Number.isInteger(value) ? String(value) : undefined;
}

function matcher(
  rules: readonly Rule[],
  match: "all" | "first",
  completedField: Path | undefined,
): Pick<CompiledGroup, "matching" | "explain"> {
  const search = indexRules(rules, match);
  const find = rules.some(({ filter }) => hasRegex(filter.condition)) ? timeLimited(search) : search;
  // As text, so that 7 and "7" are one id, as they are in the step's name.
  const completedIn = (payload: unknown): Set<string> => {
    const ids = completedField ? itemsAt(payload, completedField) : [];
    return new Set(ids.filter((id) => typeof id === "string" || isNumeric(id)).map(String));
  };
  const checkKinds = watchKinds(
    rules.map(({ step, filter }) => ({ subject: `The rule "${step}"`, condition: filter.condition })),
  );
  return {
    matching(payload, warn) {
      if (warn) checkKinds(payload, warn);
      const found = find(payload);
      if (found.length === 0 || !completedField) return found;
      const completed = completedIn(payload);
      return completed.size === 0 ? found : found.filter((rule) => !completed.has(rule.id));
    },
    explain(payload) {
      const completed = completedIn(payload);
      let taken: Rule | undefined;
      return rules.map((rule) => {
        let why = rule.filter.explain(payload);
        if (why === undefined) {
          if (taken) why = `${taken.step} matched first`;
          else if (completed.has(rule.id)) why = `${completedField?.join(".") ?? ""} lists it as completed`;
          if (match === "first") taken ??= rule;
        }
        return why === undefined ? { rule, runs: true } : { rule, runs: false, why };
      });
    },
  };
}
