import type { Attributes, Span, SpanContext, Tracer } from "@opentelemetry/api";
import { describeError } from "../base/describe-error.js";
import { requireOpenTelemetry } from "../base/lazy-load.cjs";
import { headersAsText, type OutgoingRecord, REDACT_PATHS } from "../records/record.js";
import { Redaction } from "../redaction/redaction.js";
import { type RedactedRun, redactionOf } from "../redaction/run.js";

/** Where every copy of the OpenTelemetry API keeps the SDK that was registered. */
const REGISTRATION = Symbol.for("opentelemetry.js.api.1");

let loaded: ReturnType<typeof requireOpenTelemetry> | undefined;

/** The API is about fifty modules, so a program with no SDK does not load it. */
function api(): NonNullable<typeof loaded> {
  return (loaded ??= requireOpenTelemetry());
}

interface TracedRun extends RedactedRun {
  readonly id: string;
  readonly attempt: number;
  readonly ledger: { readonly newFailures: readonly { readonly error: { readonly name: string } }[] };
  readonly aborted: Error | undefined;
}

/**
 * Checked for each message, since an SDK may be registered at any time. Without an SDK this is tracing's only
 * cost.
 */
export function isTracing(): boolean {
  return (globalThis as { [REGISTRATION]?: { trace?: unknown } })[REGISTRATION]?.trace !== undefined;
}

/** A span for each record, whose context the record then carries in its headers. */
export function traceSend(queue: string, records: readonly OutgoingRecord[]): SendTrace {
  const { context, propagation, SpanKind, trace } = api();
  const spans: Span[] = [];
  const active = context.active();
  const traced = records.map((record) => {
    // With no span around the send, a traceparent that the sender passed on is the parent.
    const parent = trace.getSpan(active)
      ? active
      : propagation.extract(active, headersAsText(record.headers));
    const attributes = {
      ...messaging("send", queue),
      "messaging.message.id": shownId(record),
      "postroom.type": record.type,
    };
    const span = tracer().startSpan(`send ${queue}`, { kind: SpanKind.PRODUCER, attributes }, parent);
    spans.push(span);
    const carrier: Record<string, string> = {};
    propagation.inject(trace.setSpan(parent, span), carrier);
    const kept = record.headers.filter(([name]) => !Object.hasOwn(carrier, name));
    return { ...record, headers: [...kept, ...Object.entries(carrier)] };
  });
  return { records: traced, end: (failure) => spans.forEach((span) => end(span, failure)) };
}

function shownId(record: OutgoingRecord): string | undefined {
  const { id, [REDACT_PATHS]: paths, type = null } = record;
  return id === undefined || paths === undefined ? id : new Redaction({ record, paths, type }).id(id);
}

export interface SendTrace {
  readonly records: readonly OutgoingRecord[];
  readonly end: (failure?: { readonly error: unknown }) => void;
}

/** A span for one delivery. Retries and replays keep the headers, so they all join the sender's trace. */
export function traceMessage<
  Run extends TracedRun,
  Outcome extends { kind: string; reason?: string; error?: { name: string } },
>(run: Run, dispatch: (run: Run) => Promise<Outcome>): Promise<Outcome> {
  const { propagation, ROOT_CONTEXT, SpanKind, trace } = api();
  const parent = propagation.extract(ROOT_CONTEXT, headersAsText(run.record.headers));
  const creation = trace.getSpanContext(parent);
  const links = creation ? [{ context: creation }] : [];
  const options = { kind: SpanKind.CONSUMER, attributes: messaging("process", run.queue), links };
  return tracer().startActiveSpan(`process ${run.queue}`, options, parent, async (span) => {
    origins.set(run, creation ?? span.spanContext());
    const outcome = await dispatch(run);
    span.setAttributes({
      "messaging.message.id": span.isRecording() ? redactionOf(run).id(run.id) : undefined,
      "postroom.type": run.wireRoute?.type.name,
      "postroom.attempt": run.attempt,
      "postroom.replays": run.record.replay?.replays,
      "postroom.outcome": outcome.kind,
      "postroom.reason": outcome.reason,
    });
    // A message that only waits, or is handed back, has not failed.
    const error = outcome.kind === "dead" ? outcome.error : run.ledger.newFailures[0]?.error;
    end(span, error && { error }, run);
    return outcome;
  });
}

/** What a batch's span links to for each message: the span that sent it, or else the one that processes it. */
const origins = new WeakMap<TracedRun, SpanContext>();

interface StepTrace {
  within<T>(work: () => T): T;
  end(result: { readonly kind: string; readonly error?: unknown }): void;
}

/** A span for one step of a message, or for one call of a batch, which belongs to no single trace. */
export function traceStep(
  step: { readonly name: string; readonly kind: string; readonly batch: unknown },
  runs: readonly TracedRun[],
): StepTrace {
  const { context, ROOT_CONTEXT, trace } = api();
  const attributes: Attributes = { "postroom.step": step.name, "postroom.step.kind": step.kind };
  if (step.batch) attributes["messaging.batch.message_count"] = runs.length;
  const links = step.batch
    ? runs.flatMap((run) => origins.get(run) ?? []).map((to) => ({ context: to }))
    : [];
  const parent = step.batch ? ROOT_CONTEXT : context.active();
  const span = tracer().startSpan(`step ${step.name}`, { attributes, links }, parent);
  return {
    within: (work) => context.with(trace.setSpan(parent, span), work),
    end: ({ kind, error }) => end(span, kind === "failed" ? { error } : undefined, runs[0]),
  };
}

/** Flushes the SDK's buffered spans. The API has no method for this, but the SDK's providers do. */
export async function flushSpans(): Promise<void> {
  if (!isTracing()) return;
  const proxy = api().trace.getTracerProvider() as { getDelegate?: () => { forceFlush?: () => unknown } };
  await proxy.getDelegate?.().forceFlush?.();
}

/** Only the error's name is recorded: its message may quote the payload. */
function end(span: Span, failure?: { readonly error: unknown }, run?: RedactedRun): void {
  if (failure) {
    const { name } = describeError(failure.error);
    span.setAttribute("error.type", run ? (run.batchRedaction ?? redactionOf(run)).ownText(name) : name);
    span.setStatus({ code: api().SpanStatusCode.ERROR });
  }
  span.end();
}

function messaging(operation: "send" | "process", queue: string): Attributes {
  return {
    "messaging.system": "postroom",
    "messaging.operation.type": operation,
    "messaging.operation.name": operation,
    "messaging.destination.name": queue,
  };
}

function tracer(): Tracer {
  return api().trace.getTracer("postroom");
}
