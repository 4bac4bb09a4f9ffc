// Compares the declarations of two releases member by member. Assignability alone would not do: it misses an
// optional member that was removed, and it fails on generic functions whose conditional types are declared twice.
import { join } from "node:path";
import ts from "typescript";
import { type Release, ROOT } from "./release.js";

const ENTRIES = ["dist/index.d.ts", "dist/testing/index.d.ts"];

/** Whether a program supplies a value of the type ("gives") or receives one ("gets"). */
type Flow = "gives" | "gets";

export function compareDeclarations(old: Release): string {
  const program = ts.createProgram(
    ENTRIES.flatMap((entry) => [join(old.dir, entry), join(ROOT, entry)]),
    { strict: true, module: ts.ModuleKind.NodeNext, target: ts.ScriptTarget.ES2023, types: ["node"] },
  );
  const checker = program.getTypeChecker();
  const comparison = new Comparison(checker, join(old.dir, "dist"));
  const exportsOf = (path: string): Map<string, ts.Symbol> =>
    new Map(
      checker
        .getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(path)!)!)
        .map((alias) => [
          alias.name,
          alias.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(alias) : alias,
        ]),
    );

  const breaks: string[] = [];
  let count = 0;
  for (const entry of ENTRIES) {
    const current = exportsOf(join(ROOT, entry));
    for (const [name, before] of exportsOf(join(old.dir, entry))) {
      const after = current.get(name);
      count++;
      breaks.push(...(after ? comparison.ofExport(before, after, name) : [`${name} is no longer exported.`]));
    }
  }
  if (breaks.length > 0) throw new Error([...new Set(breaks)].join("\n"));
  return `${count} exports`;
}

/** Each method returns a sentence for each change that could stop a program from compiling. */
class Comparison {
  readonly #checker: ts.TypeChecker;
  readonly #oldFiles: string;
  readonly #results: Record<Flow, Map<ts.Type, Map<ts.Type, string[]>>> = {
    gives: new Map(),
    gets: new Map(),
  };

  constructor(checker: ts.TypeChecker, oldFiles: string) {
    this.#checker = checker;
    this.#oldFiles = oldFiles;
  }

  /** A program may both use and implement an exported type, so that is compared in both directions. */
  ofExport(before: ts.Symbol, after: ts.Symbol, name: string): string[] {
    const checker = this.#checker;
    if (before.flags & ts.SymbolFlags.Value) {
      return this.#types(checker.getTypeOfSymbol(before), checker.getTypeOfSymbol(after), name, "gets");
    }
    const [was, is] = [checker.getDeclaredTypeOfSymbol(before), checker.getDeclaredTypeOfSymbol(after)];
    return [...this.#types(was, is, name, "gets"), ...this.#types(was, is, name, "gives")];
  }

  #types(was: ts.Type, is: ts.Type, path: string, flow: Flow): string[] {
    // Types that depend on a type argument are not compared here. Compiling the old programs covers them.
    if (was === is || (was.flags | is.flags) & ts.TypeFlags.Instantiable) return [];
    const known = this.#results[flow].get(was) ?? new Map<ts.Type, string[]>();
    this.#results[flow].set(was, known);
    if (!known.has(is)) {
      // Types refer to themselves, so a pair counts as compatible while it is being compared.
      known.set(is, []);
      const isUnion = was.isUnion() || is.isUnion();
      const breaks = isUnion ? this.#unions(was, is, path, flow) : this.#single(was, is, path, flow);
      known.set(is, [...new Set(breaks)]);
    }
    return known.get(is) ?? [];
  }

  /** Every union member that a program could supply must still be accepted, and it must receive no new member. */
  #unions(was: ts.Type, is: ts.Type, path: string, flow: Flow): string[] {
    const [before, after] = [was, is].map((type) => (type.isUnion() ? type.types : [type]));
    const closest = (results: string[][]): string[] =>
      results.find((breaks) => breaks.length === 0) ?? results.at(-1) ?? [];
    return flow === "gives"
      ? before.flatMap((a) => closest(after.map((b) => this.#types(a, b, path, flow))))
      : after.flatMap((b) => closest(before.map((a) => this.#types(a, b, path, flow))));
  }

  #single(was: ts.Type, is: ts.Type, path: string, flow: Flow): string[] {
    const checker = this.#checker;
    const objects = ts.TypeFlags.Object | ts.TypeFlags.Intersection;
    const changed = (): string[] => [
      `${path} was ${checker.typeToString(was)}, and is ${checker.typeToString(is)}.`,
    ];
    if (!(was.flags & objects && is.flags & objects)) {
      const [from, to] = flow === "gives" ? [was, is] : [is, was];
      return checker.isTypeAssignableTo(from, to) ? [] : changed();
    }
    // The members of a generic instantiation can refer to ever larger ones, so compare the generic declarations
    // instead.
    const [generic, genericNow] = [was, is].map((type) => (type as Partial<ts.TypeReference>).target);
    const isInstance = generic?.isClassOrInterface() && genericNow?.isClassOrInterface() && generic !== was;
    if (!this.#isForeign(was)) {
      if (isInstance) return this.#types(generic, genericNow, path, flow);
      return [...this.#members(was, is, path, flow), ...this.#signatures(was, is, path, flow)];
    }
    if (was.getSymbol()?.name !== is.getSymbol()?.name) return changed();
    const [before, after] = [was, is].map((type) => checker.getTypeArguments(type as ts.TypeReference));
    return before.flatMap((type, at) => this.#types(type, after[at] ?? type, `${path}<${at}>`, flow));
  }

  /** A named type of the language or of a dependency, such as Promise. Only its arguments are compared. */
  #isForeign(type: ts.Type): boolean {
    const symbol = type.getSymbol();
    const isNamed =
      symbol !== undefined && (symbol.flags & (ts.SymbolFlags.Interface | ts.SymbolFlags.Class)) > 0;
    return this.#checker.isTupleType(type) || (isNamed && !this.#isOwn(symbol));
  }

  #isOwn(symbol: ts.Symbol): boolean {
    return symbol.declarations?.[0]?.getSourceFile().fileName.startsWith(this.#oldFiles) ?? false;
  }

  #members(was: ts.Type, is: ts.Type, path: string, flow: Flow): string[] {
    const checker = this.#checker;
    const isRequired = (symbol: ts.Symbol | undefined): boolean =>
      symbol !== undefined && !(symbol.flags & ts.SymbolFlags.Optional);
    // Members that are keyed by a symbol have no stable name, and the `kind` of a definition is not public.
    const isDefinition = was.getProperty("site") !== undefined && was.getProperty("order") !== undefined;
    const membersOf = (type: ts.Type): ts.Symbol[] =>
      type
        .getProperties()
        .filter(({ name }) => !name.startsWith("__@") && !(isDefinition && name === "kind"));
    const kept = membersOf(was).flatMap((before) => {
      const [after, name] = [is.getProperty(before.name), `${path}.${before.name}`];
      if (!after) return [`${name} was removed.`];
      if (!this.#isOwn(before)) return [];
      return this.#types(checker.getTypeOfSymbol(before), checker.getTypeOfSymbol(after), name, flow);
    });
    const required = (flow === "gives" ? membersOf(is) : [])
      .filter((after) => isRequired(after) && !isRequired(was.getProperty(after.name)))
      .map(({ name }) => `${path}.${name} is now required of a program that gives or implements it.`);
    return [...kept, ...required];
  }

  #signatures(was: ts.Type, is: ts.Type, path: string, flow: Flow): string[] {
    return [ts.SignatureKind.Call, ts.SignatureKind.Construct].flatMap((kind) =>
      this.#checker.getSignaturesOfType(was, kind).flatMap((before) => {
        const overloads = this.#checker.getSignaturesOfType(is, kind);
        const results = overloads.map((after) => this.#signature(before, after, path, flow));
        return results.find((breaks) => breaks.length === 0) ?? results[0] ?? [`${path} cannot be called.`];
      }),
    );
  }

  #signature(before: ts.Signature, after: ts.Signature, path: string, flow: Flow): string[] {
    const checker = this.#checker;
    const inward = flow === "gets" ? "gives" : "gets";
    const parameters = before.parameters.flatMap((parameter, at) => {
      const [now, name] = [after.parameters[at], `${path}(${parameter.name})`];
      if (!now) return [`${name} was removed.`];
      return this.#types(checker.getTypeOfSymbol(parameter), checker.getTypeOfSymbol(now), name, inward);
    });
    const added = (flow === "gets" ? after.parameters.slice(before.parameters.length) : [])
      .filter((one) => !checker.isOptionalParameter(one.valueDeclaration as ts.ParameterDeclaration))
      .map(({ name }) => `${path}(${name}) is a new required parameter.`);
    const result = this.#types(before.getReturnType(), after.getReturnType(), `${path}()`, flow);
    return [...parameters, ...added, ...result];
  }
}
