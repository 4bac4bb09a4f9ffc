// The deployment files against the product. docs/deployment.md has the commands that check their syntax.
import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, it, onTestFinished } from "vitest";
import { parse, parseAllDocuments } from "yaml";
import { freePort, startRedis } from "../brokers/redis.js";
import { project, ROOT, startCli } from "../support/cli.js";
import { until } from "../support/wait.js";
import { onJob, probe, PROBES, rig } from "../worker/rig.js";

const read = (path: string) => readFileSync(join(ROOT, path), "utf8");
const dockerfile = read("Dockerfile");
const { services } = parse(read("docker-compose.yml"), { merge: true });
const unit = read("deploy/postroom-worker@.service");
const pod = parseAllDocuments(read("deploy/kubernetes.yml"))[0].toJS().spec.template.spec;

const imageArgs = JSON.parse(/^CMD (.*)/m.exec(dockerfile)[1]);
const valueOf = (args, flag) => args[args.indexOf(flag) + 1];

describe.concurrent.each([
  ["Compose", imageArgs, parseInt(services["worker-redis"].stop_grace_period)],
  [
    "systemd",
    /^ExecStart=.*postroom (.*)/m.exec(unit)[1].split(" "),
    Number(/TimeoutStopSec=(\d+)/.exec(unit)[1]),
  ],
  ["Kubernetes", pod.containers[0].args, pod.terminationGracePeriodSeconds],
])("%s", (_, args, killAfter) => {
  it("leaves the worker its grace and time to close", () => {
    expect(killAfter).toBeGreaterThanOrEqual(parseInt(valueOf(args, "--grace")) + 15);
  });

  it("starts a worker that answers the probes and ends on SIGTERM", async ({ onTestFinished: cleanUp }) => {
    const local = [...args.with(args.indexOf("--port") + 1, "0"), "--host", "127.0.0.1"];
    const env = { NODE_ENV: "production", POSTROOM_URL: "sqlite:queue.db" };
    const options = { cwd: project({}, cleanUp), env, cleanUp };
    const run = startCli([...local, "--handlers", join(ROOT, "handlers/transactions")], options);
    const [, port] = await until("it has started", () => /"port":(\d+)/.exec(run.stderr));
    const { startupProbe, livenessProbe, readinessProbe } = pod.containers[0];
    for (const { httpGet } of [startupProbe, livenessProbe, readinessProbe]) {
      expect(await probe({ port }, httpGet.path)).toMatchObject({ status: 200 });
    }
    run.child.kill("SIGTERM");
    expect(await run.ended).toMatchObject({ status: 0 });
  });
});

it("the image runs Node itself, and not as root", () => {
  expect(JSON.parse(/^ENTRYPOINT (.*)/m.exec(dockerfile)[1])).toEqual([
    "node",
    JSON.parse(read("package.json")).bin.postroom,
  ]);
  expect(dockerfile).toMatch(/^USER [1-9]/m);
  expect(dockerfile).toContain(`127.0.0.1:${valueOf(imageArgs, "--port")}/healthz`);
});

it("Compose publishes ports on loopback only, and none for the workers, so that they scale", () => {
  for (const [name, { ports = [], container_name }] of Object.entries(services)) {
    expect(ports).toEqual(name.startsWith("worker") ? [] : [expect.stringMatching(/^127\.0\.0\.1:/)]);
    expect(container_name).toBeUndefined();
  }
});

it("Compose's Redis settings keep a write through a SIGKILL, and evict nothing", async () => {
  const config = services.redis.command.join(" ").split(" --").slice(1);
  const redis = await startRedis({ config });
  onTestFinished(() => redis.close());
  const ask = (...words) =>
    execFileSync("redis-cli", ["-p", String(redis.port), ...words], { encoding: "utf8" });
  ask("set", "kept", "yes");
  await redis.restart("SIGKILL");
  expect(ask("get", "kept")).toBe("yes\n");
  expect(ask("config", "get", "maxmemory-policy")).toContain("noeviction");
});

it("the alert rules name only metrics that a worker has, and the docs name all of them", async () => {
  // The outbox's metrics are declared even while its database is down.
  const outbox = `postgres://127.0.0.1:${await freePort()}/none`;
  const worker = await rig()
    .open([onJob(() => {})], { outbox })
    .work(PROBES);
  const served = [...(await probe(worker, "/metrics")).text.matchAll(/^# TYPE (\S+)/gm)].map(
    ([, name]) => name,
  );
  const rules = parse(read("deploy/alerts.yml")).groups[0].rules;
  const used = rules.flatMap(({ expr }) => expr.match(/\b(?:postroom|process)_\w+/g));
  expect(served).toEqual(expect.arrayContaining(used));
  const documented = [...read("docs/observability.md").matchAll(/^\| `(postroom_\w+)`/gm)].map(
    ([, name]) => name,
  );
  expect(documented.sort()).toEqual(served.filter((name) => name.startsWith("postroom_")).sort());
});

it("the runbook has an entry for every alert", () => {
  const alerts = parse(read("deploy/alerts.yml")).groups[0].rules.flatMap(({ alert }) => alert ?? []);
  const named = read("docs/runbook.md").match(/(?<=`)Postroom\w+(?=`)/g);
  expect(new Set(named)).toEqual(new Set(alerts));
});
