import type { RememberTerms } from '../policy/call/call.js';
import type { Permit } from '../policy/decide/decision.js';
import { isWithin, termsFor } from '../policy/decide/remember.js';
import type { Tool } from '../policy/policy.js';
import type { CallRecord } from './record.js';

interface Replayed {
  terms: RememberTerms;
  from: number;
  remaining: number;
}

/** The approvals that people remembered, with the bounds that a draft would have given them. */
export class ReplayedApprovals {
  readonly #given = new Map<string, Replayed[]>();
  readonly #seen = new Set<string>();

  /** Takes the calls that the draft permits, oldest first, and says whether a remembered approval would cover this one. */
  covers(record: CallRecord, tool: Tool, permit: Permit): boolean {
    const key = `${record.session.root_id} ${record.tool}`;
    const now = Date.parse(record.judged_at);
    const given = this.#given.get(key) ?? [];
    if (record.remembered) this.#seen.add(record.id);
    if (permit.verdict !== 'require_approval') return false;
    const found = given.find(
      ({ terms, from, remaining }) =>
        remaining > 0 &&
        now >= from &&
        now < from + terms.seconds * 1000 &&
        isWithin(terms, permit, record.labels),
    );
    if (found) found.remaining--;
    const terms = record.remembered && termsFor(tool, permit, record.labels);
    if (terms) this.#given.set(key, [...given, { terms, from: now, remaining: terms.max }]);
    return found !== undefined;
  }

  /** True when the approval that covered the call was given before the first record. */
  lacksOrigin({ covered_by: cover }: CallRecord): boolean {
    return cover !== undefined && !this.#seen.has(cover.call);
  }
}
