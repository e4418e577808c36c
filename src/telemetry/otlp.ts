import {
  context,
  defaultTextMapGetter,
  ROOT_CONTEXT,
  SpanKind as Kinds,
  SpanStatusCode,
  trace,
} from '@opentelemetry/api';
import { W3CTraceContextPropagator } from '@opentelemetry/core';
import {
  defaultResource,
  detectResources,
  envDetector,
  resourceFromAttributes,
} from '@opentelemetry/resources';
import { BasicTracerProvider, BatchSpanProcessor, type SpanExporter } from '@opentelemetry/sdk-trace-base';
import type { Log } from '../masking/log.js';

export type SpanKind = 'SERVER' | 'INTERNAL' | 'CLIENT';
export type Attributes = Record<string, string | undefined>;

export interface Exporter {
  start(
    name: string,
    kind: SpanKind,
    parent?: string,
  ): { traceparent?: string; end(attributes: Attributes): void };
  close(): Promise<void>;
}

const WARN_EVERY_MS = 60_000;

/** A collector that is down must not go unnoticed, nor fill the log. */
function warningOnFailure(exporter: SpanExporter, log: Log): SpanExporter {
  let quietUntil = 0;
  return {
    shutdown: () => exporter.shutdown(),
    export: (spans, done) =>
      exporter.export(spans, (result) => {
        if (result.error && Date.now() > quietUntil) {
          quietUntil = Date.now() + WARN_EVERY_MS;
          log.warn({ reason: result.error.message }, 'cannot send traces to the collector');
        }
        done(result);
      }),
  };
}

/** Registers nothing globally, so an application that embeds Toolgate keeps its own OpenTelemetry set-up. */
export async function openExporter(protocol: 'http/protobuf' | 'http/json', log: Log): Promise<Exporter> {
  const { OTLPTraceExporter } = await (protocol === 'http/json'
    ? import('@opentelemetry/exporter-trace-otlp-http')
    : import('@opentelemetry/exporter-trace-otlp-proto'));
  const provider = new BasicTracerProvider({
    resource: defaultResource()
      .merge(resourceFromAttributes({ 'service.name': 'toolgate' }))
      .merge(detectResources({ detectors: [envDetector] })),
    spanProcessors: [new BatchSpanProcessor(warningOnFailure(new OTLPTraceExporter(), log))],
  });
  const tracer = provider.getTracer('toolgate');
  const propagator = new W3CTraceContextPropagator();
  return {
    start(name, kind, parent) {
      // With the direct client there is no header: the caller's span is the application's active one.
      const fallback = kind === 'SERVER' ? context.active() : ROOT_CONTEXT;
      const above = propagator.extract(fallback, { traceparent: parent }, defaultTextMapGetter);
      const span = tracer.startSpan(name, { kind: Kinds[kind] }, above);
      const headers = new Map<string, string>();
      propagator.inject(trace.setSpan(ROOT_CONTEXT, span), headers, {
        set: (_, key, value) => headers.set(key, value),
      });
      return {
        traceparent: headers.get('traceparent'),
        end(attributes) {
          if (attributes['error.type']) span.setStatus({ code: SpanStatusCode.ERROR });
          span.setAttributes(attributes).end();
        },
      };
    },
    // A failure of the last export has been logged already.
    close: () => provider.shutdown().catch(() => undefined),
  };
}
