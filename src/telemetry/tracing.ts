import { AsyncLocalStorage } from 'node:async_hooks';
import type { Log } from '../masking/log.js';
import { statusOf } from '../policy/call/lifecycle.js';
import type { CallRow } from '../store/calls/calls.js';
import type { Store } from '../store/store.js';
import type { Attributes, Exporter, SpanKind } from './otlp.js';

// Nothing here loads OpenTelemetry or touches the async context until `startTracing` finds that it is wanted.
const exporters = new WeakMap<Store, Exporter>();
const active = new AsyncLocalStorage<{ exporter: Exporter; traceparent?: string }>();

/** Exports the spans of whatever works on `store`, if the standard variables ask. Returns what flushes and stops it. */
export async function startTracing(store: Store, log: Log): Promise<() => Promise<void>> {
  const setting = (name: string): string => process.env[`OTEL_${name}`]?.trim().toLowerCase() ?? '';
  const otlp = (name: string): string =>
    setting(`EXPORTER_OTLP_TRACES_${name}`) || setting(`EXPORTER_OTLP_${name}`);
  const wanted = setting('TRACES_EXPORTER') ? /\botlp\b/.test(setting('TRACES_EXPORTER')) : otlp('ENDPOINT');
  const off = (): Promise<void> => Promise.resolve();
  if (!wanted || setting('SDK_DISABLED') === 'true') return off;

  const protocol = otlp('PROTOCOL') || 'http/protobuf';
  if (protocol !== 'http/protobuf' && protocol !== 'http/json') {
    log.warn(
      `no traces are sent: OTEL_EXPORTER_OTLP_PROTOCOL is ${protocol}; use http/protobuf or http/json`,
    );
    return off;
  }
  const exporter = await (await import('./otlp.js')).openExporter(protocol, log);
  exporters.set(store, exporter);
  return () => exporter.close();
}

export function isTracing(store: Store): boolean {
  return exporters.has(store);
}

/** The W3C `traceparent` of the span that this code runs in. */
export function currentTraceparent(): string | undefined {
  return active.getStore()?.traceparent;
}

/** Makes calls that `work` starts part of the caller's trace. A header that is not valid is ignored. */
export function continueTrace(store: Store, traceparent: string | undefined, work: () => void): void {
  const exporter = exporters.get(store);
  if (exporter) active.run({ exporter, traceparent }, work);
  else work();
}

interface Plan<T> {
  name: string;
  kind: SpanKind;
  parent: string | undefined;
  attributes?: Attributes;
  /** `error.type` marks the span as failed. */
  describe(result: T): Attributes;
}

async function inSpan<T>(exporter: Exporter, plan: Plan<T>, work: () => Promise<T>): Promise<T> {
  const span = exporter.start(plan.name, plan.kind, plan.parent);
  try {
    const result = await active.run({ exporter, traceparent: span.traceparent }, work);
    span.end({ ...plan.attributes, ...plan.describe(result) });
    return result;
  } catch (error) {
    // Not the message, which can quote arguments.
    span.end({ ...plan.attributes, 'error.type': error instanceof Error ? error.name : 'Error' });
    throw error;
  }
}

/** Ids and verdicts only: no argument, result or principal goes to a collector. */
function describeCall({ id, sessionId, tool, state, rule, error }: CallRow): Attributes {
  return {
    'gen_ai.tool.name': tool,
    'toolgate.call.id': id,
    'toolgate.session.id': sessionId,
    'toolgate.status': statusOf(state),
    'toolgate.rule': rule,
    'toolgate.code': error?.code,
    'error.type': state === 'failed' || state === 'in_doubt' ? (error?.code ?? state) : undefined,
  };
}

/** The span of a call's submission. `work` stores `currentTraceparent()` with the call. */
export function traceCall(store: Store, work: () => Promise<CallRow>): Promise<CallRow> {
  const exporter = exporters.get(store);
  if (!exporter) return work();
  return inSpan(
    exporter,
    { name: 'call', kind: 'SERVER', parent: currentTraceparent(), describe: describeCall },
    work,
  );
}

/** The span of one step. Its parent comes from the ledger, so it holds across workers, restarts and days of waiting. */
export function traceStep<T extends object | undefined>(
  store: Store,
  name: string,
  call: CallRow,
  work: () => Promise<T>,
): Promise<T> {
  const exporter = exporters.get(store);
  if (!exporter) return work();
  const describe = (after: T): Attributes =>
    after && 'revision' in after ? describeCall(after as CallRow) : {};
  const attributes = describeCall(call);
  return inSpan(exporter, { name, kind: 'INTERNAL', parent: call.traceparent, attributes, describe }, work);
}

/** The span of one request to a back end. `work` gets the `traceparent` to send along. */
export function traceDispatch<T extends { kind: string; code?: string }>(
  purpose: string,
  backend: string,
  work: (traceparent?: string) => Promise<T>,
): Promise<T> {
  const { exporter, traceparent: parent } = active.getStore() ?? {};
  if (!exporter) return work();
  const describe = ({ kind, code }: T): Attributes => ({
    'error.type': kind === 'done' ? undefined : (code ?? kind),
  });
  const plan = { name: `${backend} ${purpose}`, kind: 'CLIENT', parent, describe } as const;
  return inSpan(exporter, plan, () => work(currentTraceparent()));
}
