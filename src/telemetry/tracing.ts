import {
  type Attributes,
  context,
  propagation,
  ROOT_CONTEXT,
  type Span,
  SpanKind,
  SpanStatusCode,
  trace,
  type Tracer,
} from "@opentelemetry/api";
import { describeError } from "../base/describe-error.js";
import { headersAsText, type OutgoingRecord, type QueueRecord } from "../records/record.js";

/** Where every copy of the OpenTelemetry API keeps the SDK that was registered. */
const REGISTRATION = Symbol.for("opentelemetry.js.api.1");

interface TracedRun {
  readonly queue: string;
  readonly record: QueueRecord;
  readonly id: string;
  readonly attempt: number;
  readonly ledger: { readonly newFailures: readonly unknown[] };
  readonly aborted: Error | undefined;
  readonly wireRoute: { readonly type: { readonly name: string } } | undefined;
}

/** Asked for each message, since an SDK may be registered at any time. It is all that tracing costs without one. */
export function isTracing(): boolean {
  return (globalThis as { [REGISTRATION]?: { trace?: unknown } })[REGISTRATION]?.trace !== undefined;
}

/** A span for each record, whose context the record then carries in its headers. */
export function traceSend(queue: string, records: readonly OutgoingRecord[]): SendTrace {
  const spans: Span[] = [];
  const active = context.active();
  const traced = records.map((record) => {
    // With no span around the send, a traceparent that the sender passed on is the parent.
    const parent = trace.getSpan(active)
      ? active
      : propagation.extract(active, headersAsText(record.headers));
    const attributes = {
      ...messaging("send", queue),
      "messaging.message.id": record.id,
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

export interface SendTrace {
  readonly records: readonly OutgoingRecord[];
  readonly end: (failure?: { readonly error: unknown }) => void;
}

/** A span for one delivery. Retries and replays keep the headers, so they all join the sender's trace. */
export function traceMessage<Run extends TracedRun, Outcome extends { kind: string; reason?: string }>(
  run: Run,
  dispatch: (run: Run) => Promise<Outcome>,
): Promise<Outcome> {
  const parent = propagation.extract(ROOT_CONTEXT, headersAsText(run.record.headers));
  const options = { kind: SpanKind.CONSUMER, attributes: messaging("process", run.queue) };
  return tracer().startActiveSpan(`process ${run.queue}`, options, parent, async (span) => {
    const outcome = await dispatch(run);
    span.setAttributes({
      "messaging.message.id": run.id,
      "postroom.type": run.wireRoute?.type.name,
      "postroom.attempt": run.attempt,
      "postroom.replays": run.record.replay?.replays,
      "postroom.outcome": outcome.kind,
      "postroom.reason": outcome.reason,
    });
    // A message that only waits for a breaker, or is handed back, has not failed.
    if (outcome.kind === "dead" || (run.ledger.newFailures.length > 0 && !run.aborted))
      span.setStatus({ code: SpanStatusCode.ERROR });
    span.end();
    return outcome;
  });
}

export function traceStep(step: string, kind: string, perform: () => Promise<void>): Promise<void> {
  const attributes = { "postroom.step": step, "postroom.step.kind": kind };
  return tracer().startActiveSpan(`step ${step}`, { attributes }, async (span) => {
    try {
      await perform();
    } catch (error) {
      end(span, { error });
      throw error;
    }
    end(span);
  });
}

/** Exports what the SDK still holds. The API has no call for this, but the SDK's providers do. */
export async function flushSpans(): Promise<void> {
  if (!isTracing()) return;
  const proxy = trace.getTracerProvider() as { getDelegate?: () => { forceFlush?: () => unknown } };
  await proxy.getDelegate?.().forceFlush?.();
}

/** Only the error's name is recorded: its message may quote the payload. */
function end(span: Span, failure?: { readonly error: unknown }): void {
  if (failure) {
    span.setAttribute("error.type", describeError(failure.error).name);
    span.setStatus({ code: SpanStatusCode.ERROR });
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
  return trace.getTracer("postroom");
}
