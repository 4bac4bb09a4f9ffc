import { combinedConfigError } from "../base/config-error.js";
import { Decoder } from "../decode/decoder.js";
import type { InboundDefinition } from "../define/inbound.js";
import type { MessageType } from "../define/message.js";
import type { MiddlewareDefinition } from "../define/steps.js";
import { type Catalog, catalogOf } from "./catalog.js";
import { conflictProblems, definitionWarnings } from "./check-conflicts.js";
import { shapeProblems } from "./check-shapes.js";
import { inboundErrors } from "./inbound.js";
import { loadRules } from "./load-rules.js";
import { loadSchedules, type Schedule } from "./load-schedules.js";
import { Provided } from "./provided.js";
import { retryPolicy, retryWarning } from "./retry.js";
import { resolveRoutes, type Route } from "./route.js";
import type { Definitions, DispatchSettings } from "./settings.js";

const NO_STEPS =
  "There are no steps, so every message would become a dead letter. Export a handler or a listener " +
  "from a file in the handlers folder, or pass it in `handlers`.";

/** The Map from type token to steps. It never changes: a reload builds another. */
export class Registry {
  readonly decoder: Decoder;
  readonly inbound: readonly InboundDefinition[];
  readonly middleware: readonly MiddlewareDefinition[];
  readonly provided: Provided;
  readonly warnings: readonly string[];
  readonly routes: ReadonlyMap<MessageType, Route>;
  readonly schedules: readonly Schedule[];
  readonly settings: DispatchSettings;

  private constructor(
    catalog: Catalog,
    routes: ReadonlyMap<MessageType, Route>,
    schedules: readonly Schedule[],
    settings: DispatchSettings,
  ) {
    this.decoder = new Decoder(catalog.message, settings, catalog.inbound);
    this.inbound = catalog.inbound;
    this.middleware = catalog.middleware;
    this.provided = new Provided(catalog.provide);
    this.warnings = [
      ...catalog.warning.map(({ text }) => text),
      ...definitionWarnings(catalog),
      ...retryWarning("the worker", settings.retryOptions, settings.retry),
      ...[...catalog.handler, ...catalog.listener, ...catalog.action].flatMap(({ name, site, retry }) =>
        retryWarning(`"${name}" (${site})`, retry, retryPolicy(settings.retryOptions, retry)),
      ),
    ];
    this.routes = routes;
    this.schedules = schedules;
    this.settings = settings;
  }

  /**
   * Rejects with every problem in the definitions at once. A worker needs steps; "send" needs only the types,
   * and so loads no rules or schedules.
   */
  static async build(
    definitions: Definitions,
    settings: DispatchSettings,
    purpose: "work" | "inspect" | "send",
  ): Promise<Registry> {
    const catalog = catalogOf(definitions);
    const problems = [...shapeProblems(catalog), ...inboundErrors(catalog.inbound)];
    const groups = purpose === "send" ? [] : await loadRules(catalog, settings.timeout, problems);
    const schedules =
      purpose === "send" ? [] : await loadSchedules(catalog.schedule, settings.limits, problems);
    const rules = groups.flatMap(({ group, site }) => group.rules.map((rule) => ({ name: rule.step, site })));
    const all = [...problems, ...conflictProblems(catalog, rules)];
    const hasSteps =
      catalog.handler.length + catalog.listener.length + catalog.rules.length + groups.length > 0;
    if (purpose === "work" && !hasSteps) all.push(NO_STEPS, ...catalog.warning.map(({ text }) => text));
    if (all.length > 0) throw combinedConfigError("the definitions", all);
    return new Registry(catalog, resolveRoutes(catalog, groups, settings), schedules, settings);
  }

  /**
   * Steps are stored as taking `unknown`. That is sound because a payload reaches them only through the
   * schema of the type that they are registered for.
   */
  route(type: MessageType): Route {
    const route = this.routes.get(type);
    if (!route) throw new Error(`${type.name} is not registered.`);
    return route;
  }
}
