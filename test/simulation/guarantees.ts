// The guarantees of docs/reliability.md, checked against what the steps and the broker saw.
import type { Application } from "./application.js";
import { LEASE, RATE, STEPS, TIMEOUT } from "./scenario.js";

/** A worker waits twice the time-out for a call, and longer if the event loop is blocked meanwhile. */
export const MOST_PATIENCE = 2 * TIMEOUT + LEASE / 2;

/** The worker is still waiting for this call. */
export function isRunning({ startedAt, endedAt, held, leastPatience }, at: number, patience = leastPatience) {
  const givesUpAt = Math.min(startedAt + patience, held?.settledAt ?? Infinity);
  return startedAt <= at && at < (endedAt ?? Infinity) && at < givesUpAt;
}

/** The delivery was lost, or a stop aborted it, so its running step may have come to nothing. */
const wasCut = ({ isLost, settledAt, worker }) => isLost || settledAt >= worker.abortsAt;

export function brokenGuarantees(app: Application): string[] {
  const jobs = app.broker.messages.filter(({ record }) => record.type === "JOB");
  return [...jobs.flatMap((job) => [...ofMessage(app, job)]), ...ofWorkers(app), ...ofProbes(app)];
}

function* ofMessage(app: Application, { record, deliveries, end }) {
  const { scenario } = app;
  const n = Number(record.id);
  const calls = app.calls.filter((call) => call.n === n);
  const wasLost = deliveries.some(({ isLost }) => isLost);
  const letter = end?.letter;
  if (!end) return yield `${n} was never settled`;
  if (letter && letter.body !== record.body) yield `the dead letter of ${n} has another body`;
  if (letter?.reason === "crashed") {
    if (deliveries.filter(({ isLost }) => isLost).length < 3) yield `${n} was blamed for too few crashes`;
    return;
  }
  // After a lost lease the validator may rightly find the handler's effect, which no progress records.
  if (letter && !["failed", "rejected"].includes(letter.reason)) {
    if (!(wasLost && letter.reason === "invalid")) yield `${n} is dead as ${letter.reason}`;
    return;
  }

  // The broker delivers one message of a key at a time, so order holds if steps run only inside deliveries.
  for (const { step, held, endedAt = Infinity, startedAt, isAsking, leastPatience } of calls) {
    if (!held) {
      if (!wasLost) yield `${step} started for ${n} while no worker held it`;
    } else if (!wasCut(held) && held.settledAt < Math.min(endedAt, startedAt + leastPatience)) {
      yield `${n} was settled while ${step} ${isAsking ? "was being asked" : "ran"}`;
    }
  }

  const givenUp = new Map((letter?.failures ?? []).map((failure) => [failure.step, failure]));
  for (const step of STEPS) {
    const own = calls.filter((call) => call.step === step);
    const isOwed = owes(scenario, n, step, own, givenUp);
    if (isOwed === false && own.some(({ isAsking }) => !isAsking))
      yield `${step} ran for ${n}, which is not for it`;
    if (isOwed && !givenUp.has(step) && !own.some(({ result }) => result === "succeeded"))
      yield `${step} of ${n} is lost: it neither succeeded nor is in a dead letter`;
    yield* ofEffects(app, n, step, own, { wasLost, isDone: isOwed && !givenUp.has(step) });
    if (!wasLost) yield* ofAttempts(app, n, step, own, givenUp.get(step));
  }

  const waits = scenario.breaker || Object.values(scenario.steps).some(({ throttle }) => throttle !== "none");
  if (deliveries.length > 1 + calls.length + 2 * scenario.events.length + (waits ? 12 : 0))
    yield `${n} was delivered ${deliveries.length} times for ${calls.length} calls`;
}

/** Whether the step must end for this message. Undefined if that depends on when the rules were reloaded. */
function owes({ has, messages, events }, n: number, step: string, calls, givenUp) {
  const isForFirst = has.first && messages[n].isSpecial;
  if (step === "first") return isForFirst;
  if (step === "last") return !isForFirst && !givenUp.has("first");
  if (step !== "rules/1") return has[step];
  if (!has.rules || !events.some(({ kind }) => kind === "reload")) return has.rules && messages[n].isSpecial;
  // A rule that has taken a message keeps it.
  return calls.some(({ held, result }) => result === "failed" && held && !held.isLost) || undefined;
}

function* ofEffects(app: Application, n: number, step: string, calls, { wasLost, isDone }) {
  const { sends, transaction } = app.scenario.steps[step];
  const body = JSON.stringify({ n, step });
  const sent = app.broker.messages.filter(({ record }) => record.body === body);
  const writes = app.committed.filter((write) => write === `${n} ${step}`).length;
  if (sent.length > calls.filter(({ result }) => result === "succeeded").length)
    yield `a failed call of ${step} sent a message for ${n}`;
  if (sends && isDone && sent.length === 0) yield `what ${step} sent for ${n} is lost`;
  if (new Set(sent.map(({ record }) => record.id)).size > 1)
    yield `a repeat of ${step} gave its message another id`;
  if (transaction && (writes > 1 || (isDone && writes === 0) || (sends && sent.length !== writes)))
    yield `the transaction of ${step} for ${n} wrote ${writes} times and sent ${sent.length} messages`;
  const finished = calls.findIndex((call) => app.isFinished(call));
  if (!wasLost && finished >= 0 && finished < calls.length - 1)
    yield `${step} ran again for ${n} after it had finished`;
}

function* ofAttempts(app: Application, n: number, step: string, calls, failure) {
  const { attempts } = app.scenario.steps[step];
  const isTimeOut = ({ result }) => result === "hung" || result === "aborted";
  const counts = (call) =>
    ["failed", "rejected"].includes(call.result) ||
    (isTimeOut(call) && call.size === 1 && !wasCut(call.held));
  // A "no" from canHandle ends the step, and an item of a batch that failed may spend an attempt with the others.
  const mayCount = (call) => counts(call) || isTimeOut(call) || (call.size > 1 && call.result === "nothing");
  const least = calls.filter(counts).length;
  const most = calls.filter(mayCount).length;
  const rejectedAt = calls.findIndex(({ result }) => result === "rejected");
  if (rejectedAt >= 0 && (rejectedAt < calls.length - 1 || failure?.reason !== "rejected"))
    yield `${step} rejected ${n}, and that did not stick`;
  if (least > attempts || (least === attempts && !failure))
    yield `${step} failed ${least} times for ${n}, of ${attempts}, and went on`;
  if (!failure) return;
  if (
    failure.attempts < least ||
    failure.attempts > most ||
    (failure.reason === "failed" && failure.attempts !== attempts)
  )
    yield `${step} gave ${n} up after ${failure.attempts} attempts, having failed ${least} to ${most} times of ${attempts}`;
  const last = calls.at(-1);
  if (last?.size > 1 && !counts(last))
    yield `${n} is dead for the failure of a batch of ${step}, with no call of its own`;
}

function* ofWorkers({ calls, scenario }: Application) {
  const starts = calls.filter(({ leads, held }) => leads && held);
  const throttleOf = ({ step, n }) => {
    const { throttle, hasThrottleKey } = scenario.steps[step];
    return `${throttle} ${hasThrottleKey ? n % 2 : ""}`;
  };
  for (const call of starts) {
    const { startedAt, held, step } = call;
    const beside = starts.filter((other) => other.held.worker === held.worker && isRunning(other, startedAt));
    if (beside.length > scenario.concurrency) yield `${beside.length} calls ran at once`;
    const isAlike = (other) => throttleOf(other) === throttleOf(call);
    const { throttle, batch } = scenario.steps[step];
    if (throttle === "local" && beside.filter(isAlike).length > 1)
      yield `${step} passed its localConcurrency`;
    const since = starts.filter((other) => isAlike(other) && other.startedAt >= startedAt);
    if (
      throttle === "rate" &&
      since.filter((other) => other.startedAt < startedAt + RATE.per).length > RATE.max
    )
      yield `${step} passed its throttle's rate`;
    if (call.size > Math.max(batch, 1)) yield `a batch of ${step} is too large`;
  }
  for (const pause of calls.filter(
    ({ action, size, result }) => action === "pause" && size === 1 && result === "nothing",
  )) {
    if (scenario.steps[pause.step].throttle === "none") continue;
    // A slow middleware, or a block, can stand between the throw and the worker's hearing of it.
    const [from, until] = [pause.endedAt + 1, pause.endedAt + 300];
    const isDuring = ({ startedAt, held }) =>
      held.worker === pause.held?.worker && startedAt > from && startedAt < until;
    if (starts.some((call) => throttleOf(call) === throttleOf(pause) && isDuring(call)))
      yield `a step started while ${pause.step} had paused its throttle`;
  }
}

function* ofProbes({ broker }: Application) {
  for (const { idleFor } of broker.messages)
    if (idleFor > LEASE / 40)
      yield `a healthy message waited for ${Math.round(idleFor)} ms while no step ran`;
}
