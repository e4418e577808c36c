import type { ReportedResult } from '../../operations/release/report.js';
import type { JsonObject } from '../../policy/values/json.js';
import { lateResult, toolResult, type ResultFormat, type ToolResult } from './results.js';

type Call = ReportedResult['call'];
type OpenCall = { call: Call; shell: JsonObject };

const NO_RESULT = '[Toolgate] No result came back for this call, so it is not known whether it ran.';

/**
 * Finds the call that each result in a history answers, and leaves every call with exactly one result.
 * What it makes of a history stays the same when more is added to it.
 */
export class Pairing {
  readonly results: ToolResult[] = [];
  readonly #open = new Map<string, OpenCall[]>();
  /** The calls since the last `close`. Any other that is open has its result coming. */
  #recent: string[] = [];
  readonly #abandoned = new Map<string, Call>();
  readonly #answered = new Set<string>();
  /** Calls whose result said that another is to come. */
  readonly #running = new Map<string, Call>();

  constructor(
    private readonly formatOf: (result: JsonObject) => ResultFormat,
    /** Makes what stands in the place of a result that came too late, and names its field for the text. */
    private readonly carrier: () => [JsonObject, string],
  ) {}

  /** `shell` is a result for this call, less its content. */
  call(call: Call, shell: JsonObject): void {
    const twins = this.#open.get(call.id) ?? [];
    twins.push({ call, shell });
    this.#open.set(call.id, twins);
    this.#recent.push(call.id);
    this.#abandoned.delete(call.id);
  }

  isOpen(id: string): boolean {
    return this.#open.has(id);
  }

  /** Gives what goes in the place of `item`: itself, plain text if its call has had a stand-in, or nothing if it is a second result. */
  answer(id: string, item: JsonObject): JsonObject[] {
    const twins = this.#open.get(id);
    const call = twins?.shift()?.call ?? this.#running.get(id);
    if (twins?.length === 0) this.#open.delete(id);
    const late = call ? undefined : this.#abandoned.get(id);
    if (!call && !late && this.#answered.has(id)) return [];
    this.#answered.add(id);
    this.#abandoned.delete(id);
    this.#running.delete(id);
    if (call && item.status === 'running') this.#running.set(id, call);
    if (!late) {
      this.results.push(toolResult(item, call ?? { id, name: '', args: '' }, this.formatOf(item)));
      return [item];
    }
    const [carrier, field] = this.carrier();
    this.results.push(lateResult(item, late, this.formatOf(item), (text) => void (carrier[field] = text)));
    return [carrier];
  }

  /** The conversation moves on. Gives a stand-in result for each call that has none, unless one is `coming`. */
  close(coming?: (id: string) => boolean): JsonObject[] {
    const ids = coming ? this.#recent.filter((id) => !coming(id)) : [...this.#open.keys()];
    this.#recent = [];
    return ids.flatMap((id) => {
      const twins = this.#open.get(id) ?? [];
      this.#open.delete(id);
      return twins.map(({ call, shell }) => {
        this.#abandoned.set(id, call);
        this.formatOf(shell).replace(shell, NO_RESULT);
        return shell;
      });
    });
  }
}
