import type { Input } from '../../api/index.js';
import type { Me, Review } from '../../api/console.js';
import { badge, button, fill, form, h, labelled, type Child } from '../dom.js';
import { messageOf, perform, Refusal, request } from '../gateway.js';
import { link } from '../links.js';
import { effectBadge, isOpen, statusBadge } from '../status.js';
import { countdown } from '../time.js';
import { isRecord } from '../values.js';
import { details } from './details.js';
import { editForm, type Typed } from './edit-form.js';
import { standingOf } from './standing.js';
import { ignoreTaps, tapsAreIgnored } from './steady.js';
import { offerOf } from './terms.js';

type Vote = Pick<Input<'decide'>, 'verdict' | 'args' | 'comment' | 'remember'>;
type Panel = 'edit' | 'reject' | 'remember';

function versionOf({ call }: Review): string {
  return JSON.stringify([call.digest, call.approval?.reasons, call.approval?.remember]);
}

function hasVoted({ call, may }: Review, me: Me): boolean {
  return (
    call.approval?.votes.some(({ approver, principal }) => (may.as ? principal : approver === me.name)) ??
    false
  );
}

function titleOf({ id, tool, approval, side_effect: sideEffect, briefing }: Review['call']): HTMLElement {
  const [summary, risk] = [approval?.summary, briefing?.risk_tier];
  return h(
    summary ? 'h2.summarized' : 'h2',
    {},
    link('calls', id, summary ? h('bdi', {}, summary) : tool),
    summary && h('code.rule', {}, tool),
    sideEffect && effectBadge(sideEffect),
    risk && badge(`${risk} risk`, risk === 'low' ? 'plain' : risk === 'medium' ? 'warn' : 'bad'),
  );
}

/**
 * One request. A vote carries the digest of `#shown`, which changes only when the person asks. News goes to
 * `#latest`, and from there only into boxes of a fixed size, so it moves nothing and wipes nothing.
 */
export class Card {
  readonly element = h('article.card.review', { tabindex: -1 });
  #shown: Review;
  #latest: Review;
  #open?: Panel;
  #sending = false;
  #said = '';
  readonly #typed: Typed = new Map();
  readonly #clock = h('div.clock');
  readonly #standing = h('div.standing', { role: 'status', tabindex: 0 });
  readonly #panel = h('div');
  readonly #problem = h('p.notice.bad', { role: 'alert' });
  readonly #comment = h('textarea', { rows: 2, maxlength: 2000 });
  readonly #approve = button('Approve', () => this.#vote({ verdict: 'approve' }), 'primary.approve');
  readonly #remember = button(
    'Approve, and others like it…',
    () => this.#toggle('remember'),
    'plain.remember',
  );
  readonly #edit = button('Edit', () => this.#toggle('edit'));
  readonly #reject = button('Reject', () => this.#toggle('reject'), 'danger');
  #confirm?: HTMLButtonElement;

  constructor(
    review: Review,
    private readonly me: Me,
    private readonly refresh: () => void,
  ) {
    this.#shown = this.#latest = review;
    this.element.dataset.call = review.call.id;
    this.element.addEventListener(
      'keydown',
      ({ key }) => key === 'Escape' && this.#open && this.#toggle(this.#open),
    );
    this.#draw();
  }

  get review(): Review {
    return this.#latest;
  }

  update(review: Review): void {
    // An answer that was overtaken on its way must not reopen a call.
    if (isOpen(review.call.status) && !isOpen(this.#latest.call.status)) return;
    this.#latest = review;
    this.#showNews();
  }

  /** Asks for this call alone. It may have ended, or have passed to other approvers. */
  async reread(): Promise<void> {
    try {
      this.update(await request<Review>(`calls/${this.#latest.call.id}`));
    } catch (error) {
      if (!(error instanceof Refusal) || ![403, 404].includes(error.status)) throw error;
      this.update({ ...this.#latest, may: { approve: false, reject: false, why: error.message } });
    }
  }

  #draw(): void {
    const { call, may, input_schema: schema } = (this.#shown = this.#latest);
    const deciding = call.status === 'pending_approval' && (this.me.approver || may.approve);
    fill(this.#remember, `${may.as ? 'Confirm' : 'Approve'}, and others like it…`);
    const actions =
      deciding &&
      h(
        'div.actions',
        {},
        this.#approve,
        call.approval?.remember && this.#remember,
        schema && this.#edit,
        this.#reject,
      );
    this.element.setAttribute('aria-label', call.approval?.summary ?? call.tool);
    fill(
      this.element,
      h('small.same-session', {}, 'From the same session as the request above'),
      h('header', {}, titleOf(call), this.#clock),
      details(this.#shown),
      h('footer', {}, this.#standing, actions),
      this.#panel,
      this.#problem,
    );
    this.#drawPanel();
  }

  #showNews(): void {
    const { call, may } = this.#latest;
    const waiting = call.status === 'pending_approval';
    const changed =
      versionOf(this.#latest) !== versionOf(this.#shown) ||
      (waiting && this.#shown.call.status !== call.status);
    const live = waiting && !changed && !this.#sending;
    const voted = hasVoted(this.#latest, this.me);
    this.#approve.disabled = !live || !may.approve || voted || this.#open !== undefined;
    // The developer under `toolgate dev` confirms as the user first, and then approves.
    const verb = may.as ? 'Confirm' : 'Approve';
    if (this.#approve.textContent !== verb) fill(this.#approve, verb);
    this.#remember.disabled = !live || !may.approve;
    this.#edit.disabled = !live || !may.approve;
    this.#reject.disabled = !live || !may.reject;
    if (this.#confirm) this.#confirm.disabled = !live;

    // Screen readers announce every refill, so there is none without news.
    const news = JSON.stringify([call.status, call.approval, may, changed, this.#sending]);
    if (news === this.#said) return;
    this.#said = news;
    const deadline = waiting && call.approval?.expires_at;
    fill(this.#clock, deadline ? countdown(deadline) : statusBadge(call.status));
    const offer: Child = changed && [
      h('strong', {}, 'This request has changed. '),
      button('Show the new version', () => this.#redraw(), 'link'),
      ' ',
    ];
    fill(
      this.#standing,
      this.#sending ? 'Sending your vote…' : [offer, !(changed && waiting) && standingOf(this.#latest)],
    );
    this.element.dataset.status = changed && waiting && !this.#sending ? 'changed' : call.status;
  }

  #redraw(): void {
    ignoreTaps();
    fill(this.#problem);
    this.#draw();
    this.element.focus({ preventScroll: true });
    this.element.scrollIntoView({ block: 'nearest' });
  }

  #toggle(panel: Panel): void {
    this.#open = this.#open === panel ? undefined : panel;
    ignoreTaps();
    fill(this.#problem);
    this.#drawPanel();
    const opener = { edit: this.#edit, reject: this.#reject, remember: this.#remember }[panel];
    (this.#panel.querySelector<HTMLElement>('input, textarea, select') ?? opener).focus();
  }

  #drawPanel(): void {
    const open = this.#open;
    fill(this.#panel, open && (open === 'remember' ? this.#rememberForm() : this.#commentForm(open)));
    this.#edit.ariaExpanded = String(open === 'edit');
    this.#reject.ariaExpanded = String(open === 'reject');
    this.#remember.ariaExpanded = String(open === 'remember');
    this.#showNews();
  }

  #rememberForm(): Child {
    const { tool, approval } = this.#shown.call;
    if (!approval?.remember) return undefined;
    this.#confirm = h('button.primary.approve', {}, 'Approve these too');
    return form(
      'panel',
      () => this.#vote({ verdict: 'approve', remember: true }),
      offerOf(tool, approval.remember, approval.by !== 'both' && approval.quorum === 1),
      h(
        'div.actions',
        {},
        this.#confirm,
        button('Cancel', () => this.#toggle('remember')),
      ),
    );
  }

  #commentForm(open: 'edit' | 'reject'): Child {
    const { call, input_schema: schema } = this.#shown;
    const edit = open === 'edit' && schema && isRecord(call.args) && editForm(schema, call.args, this.#typed);
    const submit = (): Promise<void> | void => {
      const comment = this.#comment.value.trim() || undefined;
      if (!edit) return this.#vote({ verdict: 'reject', comment });
      try {
        const args = edit.read();
        return args
          ? this.#vote({ verdict: 'approve', args, comment })
          : fill(this.#problem, 'You have changed nothing.');
      } catch (error) {
        fill(this.#problem, messageOf(error));
      }
    };
    this.#comment.required = open === 'reject';
    this.#confirm = edit
      ? h('button.primary.approve', {}, 'Approve with changes')
      : h('button.danger.solid', {}, 'Reject the call');
    return (
      (edit || open === 'reject') &&
      form(
        'panel',
        submit,
        edit && [
          h('p.quiet', {}, 'Your edit is judged from the start. It voids earlier votes and counts as yours.'),
          edit.fields,
        ],
        labelled(edit ? 'Comment (optional)' : 'Reason, which the agent will read', this.#comment),
        h(
          'div.actions',
          {},
          this.#confirm,
          button('Cancel', () => this.#toggle(open)),
        ),
      )
    );
  }

  async #vote(vote: Vote): Promise<void> {
    if (this.#sending || (vote.verdict === 'approve' && tapsAreIgnored(this.element))) return;
    const { id, digest } = this.#shown.call;
    const { may } = this.#latest;
    const height = this.element.offsetHeight;
    this.#sending = true;
    this.#standing.focus({ preventScroll: true });
    fill(this.#problem);
    this.#showNews();
    try {
      const call = await perform('decide', { id, digest, as: may.as, ...vote });
      this.update({ ...this.#latest, call });
      this.#open = undefined;
      this.#typed.clear();
      this.#comment.value = '';
      if (vote.args === undefined) this.#drawPanel();
      else this.#redraw();
      // The gateway answers like this when the vote is on record and no worker has counted it.
      if (
        call.status === 'pending_approval' &&
        !call.approval?.asked_again &&
        !hasVoted({ call, may }, this.me)
      )
        fill(this.#problem, call.warnings?.at(-1));
    } catch (error) {
      fill(this.#problem, messageOf(error));
    }
    this.#sending = false;
    this.#showNews();
    if (this.element.offsetHeight !== height) ignoreTaps();
    this.refresh();
  }
}
