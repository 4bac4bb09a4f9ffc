import type { ComponentChildren, JSX } from "preact";
import { useEffect, useState } from "preact/hooks";
import type { RouteDescription, StepDescription, StepStages } from "../../../registry/describe-routes.js";
import type { Routes } from "../../protocol.js";
import { go, here, linkTo } from "../address.js";
import { useApp } from "../context.js";
import { highlight } from "../parts/highlight.js";
import { Icon } from "../parts/icon.js";
import { Empty, Notice, Problem, Skeleton } from "../parts/states.js";
import { useResource } from "../requests.js";
import { count, number } from "../words.js";
import { Schedules, StageTags, Throttles } from "./limits.js";

interface Group {
  readonly types: string[];
  readonly route: RouteDescription;
}

const LEAST_WAIT_MS = 5000;

export function RoutesView({ query }: { query: URLSearchParams }): JSX.Element {
  const { version, refresh } = useApp();
  const [passed, setPassed] = useState(0);
  const { data, failure } = useResource<Routes>("routes", { version: `${version} ${passed}` });
  useEffect(() => {
    // Asks again once a schedule's next time has passed.
    const times =
      data?.routes.flatMap(({ schedules = [] }) => schedules.map(({ next }) => Date.parse(next))) ?? [];
    if (times.length === 0) return;
    const left = Math.min(Math.min(...times) - Date.now(), 86_400_000);
    const timer = setTimeout(() => setPassed(passed + 1), Math.max(left, LEAST_WAIT_MS));
    return () => clearTimeout(timer);
  }, [data]);
  const sought = query.get("find") ?? "";
  const routes = (data?.routes ?? []).filter((route) => mentions(route, sought));
  const groups = alike(routes);
  return (
    <>
      <div class="heading">
        <div>
          <p class="eyebrow">{data ? count(data.routes.length, "message type") : "Handlers folder"}</p>
          <h1>Routes</h1>
        </div>
        {data && (
          <label class="search">
            <Icon name="search" />
            <input
              type="search"
              aria-label="Find a type or a step"
              placeholder="Find a type or a step"
              value={sought}
              onInput={(event) => go(here({ find: event.currentTarget.value || undefined }), "replace")}
            />
            <kbd aria-hidden="true">/</kbd>
          </label>
        )}
      </div>
      {data?.warnings.map((warning) => (
        <Notice tone="warn">{warning}</Notice>
      ))}
      <div class="limits">
        <Throttles routes={routes} />
        <Schedules routes={routes} />
      </div>
      {groups.map((group) => (
        <Route key={group.route.type} {...group} />
      ))}
      {groups.length === 0 && (
        <div class="card">
          {failure ? (
            <Problem failure={failure} retry={refresh} title="The handlers could not be loaded" />
          ) : data === undefined ? (
            <Skeleton rows={6} />
          ) : (
            <Empty
              icon="search"
              title={sought ? "No type or step has that name" : "No message type is defined"}
            >
              <p>A type is registered once a file in the handlers folder exports it, or a step names it.</p>
            </Empty>
          )}
        </div>
      )}
    </>
  );
}

function Route({ types, route }: Group): JSX.Element {
  const { aliases, validators, convertsTo, chain, listeners, rules } = route;
  const checks = [<Box name="schema" />, ...validators.map((text) => <li class="box prose">{text}</li>)];
  return (
    <section class="card route">
      <header>
        <h2>{types.length === 1 ? route.type : `${number(types.length)} types with the same route`}</h2>
        <p>
          {[
            route.extends.length > 0 && `extends ${route.extends.join(", ")}`,
            route.inbound
              ?.map(({ queue, always }) => `${always ? "all" : "some"} records of ${queue} (inbound)`)
              .join(", "),
            route.schedules && `sent on the schedule ${route.schedules.map(({ name }) => name).join(", ")}`,
            aliases.length > 0 && `also called ${aliases.join(", ")}`,
          ]
            .filter(Boolean)
            .join(" · ")}
        </p>
      </header>
      {types.length > 1 && (
        <Some
          class="types"
          most={12}
          items={types.map((type) => (
            <li>
              <code>{type}</code>
            </li>
          ))}
        />
      )}
      <div class="flow">
        <Stage title="Checks" hint="all must pass" items={checks} />
        {convertsTo !== null ? (
          <Stage
            title="Conversion"
            hint="it goes on as"
            items={[
              <li class="box">
                <a href={linkTo("routes", [], { find: convertsTo })}>
                  <code>{convertsTo}</code>
                </a>
              </li>,
            ]}
          />
        ) : (
          <>
            <Stage
              title="Chain"
              hint="the first that matches"
              isChain
              items={chain.map((step, at) => (
                <StepBox step={step} always={at === 0 ? "always" : "otherwise"} />
              ))}
            />
            <Stage
              title="Listeners"
              hint="each that matches"
              items={listeners.map((step) => (
                <StepBox step={step} always="always" />
              ))}
            />
            <Stage
              title="Rules"
              hint="as their filters match"
              items={rules.map((rule) => (
                <Box name={rule.name} stages={rule}>
                  {rule.when === "{}" ? (
                    "always"
                  ) : (
                    <>
                      if <code class="condition">{highlight(rule.when)}</code> then
                    </>
                  )}{" "}
                  {rule.action}
                </Box>
              ))}
            />
          </>
        )}
      </div>
    </section>
  );
}

function Stage(props: { title: string; hint: string; items: JSX.Element[]; isChain?: boolean }): JSX.Element {
  const { title, hint, items, isChain } = props;
  return (
    <div class={isChain ? "stage chain" : "stage"}>
      <h3>
        {title} {items.length > 0 && <small>{hint}</small>}
      </h3>
      {items.length > 0 ? <Some most={6} items={items} /> : <p class="box none">None</p>}
    </div>
  );
}

function StepBox({ step, always }: { step: StepDescription; always: string }): JSX.Element {
  const { name, when, site } = step;
  return (
    <Box name={name} site={site} stages={step}>
      {when === null ? always : when === "canHandle" ? "if its canHandle returns true" : `if ${when}`}
    </Box>
  );
}

function Box({
  name,
  site,
  stages,
  children,
}: {
  name: string;
  site?: string;
  stages?: StepStages;
  children?: ComponentChildren;
}): JSX.Element {
  return (
    <li class="box">
      <code>{name}</code>
      {children && <p>{children}</p>}
      {stages && <StageTags of={stages} />}
      {site && <small title={site}>{site.split(/[\\/]/).slice(-2).join("/")}</small>}
    </li>
  );
}

/** A list that starts short. A type can have thousands of rules. */
function Some(props: { items: JSX.Element[]; most: number; class?: string }): JSX.Element {
  const [most, setMost] = useState(props.most);
  const hidden = props.items.length - most;
  return (
    <ol class={props.class}>
      {props.items.slice(0, most)}
      {hidden > 0 && (
        <li>
          <button class="link" onClick={() => setMost(most + 200)}>
            {number(hidden)} more
          </button>
        </li>
      )}
    </ol>
  );
}

function mentions(route: RouteDescription, sought: string): boolean {
  const steps = [...route.chain, ...route.listeners, ...route.rules].flatMap(({ name, throttle }) => [
    name,
    throttle?.name ?? name,
  ]);
  const schedules = route.schedules?.map(({ name }) => name) ?? [];
  return [route.type, ...route.aliases, ...steps, ...schedules].some((name) =>
    name.toLowerCase().includes(sought.trim().toLowerCase()),
  );
}

/** Types with identical routes share one diagram. The routes with the most steps come first. */
function alike(routes: readonly RouteDescription[]): Group[] {
  const groups = new Map<string, Group>();
  for (const route of routes) {
    const shape = JSON.stringify({ ...route, type: undefined });
    if (!groups.get(shape)?.types.push(route.type)) groups.set(shape, { route, types: [route.type] });
  }
  const steps = ({ route }: Group): number =>
    route.chain.length + route.listeners.length + route.rules.length;
  return [...groups.values()].sort((a, b) => steps(b) - steps(a));
}
