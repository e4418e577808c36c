export type Labels = Record<string, string>;

const escaped = (value: string): string => value.replace(/[\\"]/g, '\\$&').replaceAll('\n', '\\n');

/** One metric in Prometheus's text format. Values given for the same labels are combined. */
export class Metric {
  readonly #samples = new Map<string, number>();

  constructor(
    private readonly name: string,
    private readonly type: 'counter' | 'gauge' | 'histogram',
    private readonly help: string,
  ) {}

  add(labels: Labels, value: number, suffix = ''): this {
    const series = this.#series(labels, suffix);
    this.#samples.set(series, (this.#samples.get(series) ?? 0) + value);
    return this;
  }

  raiseTo(labels: Labels, value: number): this {
    const series = this.#series(labels, '');
    this.#samples.set(series, Math.max(this.#samples.get(series) ?? 0, value));
    return this;
  }

  /** Adds `count` observations, none above `bound`, that come to `sum`. */
  observe(
    labels: Labels,
    bounds: number[],
    { bound, count, sum }: Record<'bound' | 'count' | 'sum', number>,
  ): this {
    for (const le of [...bounds, Infinity])
      this.add({ ...labels, le: le === Infinity ? '+Inf' : String(le) }, bound <= le ? count : 0, '_bucket');
    return this.add(labels, sum, '_sum').add(labels, count, '_count');
  }

  toString(): string {
    const samples = [...this.#samples].map(([series, value]) => `${series} ${value}\n`);
    return `# HELP ${this.name} ${this.help}\n# TYPE ${this.name} ${this.type}\n${samples.join('')}`;
  }

  #series(labels: Labels, suffix: string): string {
    const pairs = Object.entries(labels).map(([name, value]) => `${name}="${escaped(value)}"`);
    return `${this.name}${suffix}${pairs.length > 0 ? `{${pairs.join(',')}}` : ''}`;
  }
}
