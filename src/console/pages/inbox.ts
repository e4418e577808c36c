import type { Inbox } from '../../api/console.js';
import { button, fill, h, type Child } from '../dom.js';
import { request } from '../gateway.js';
import { keepFresh } from '../live.js';
import type { Visit } from '../page.js';
import { Card } from '../review/card.js';
import { ignoreTaps } from '../review/steady.js';
import { isOpen } from '../status.js';

async function waiting(pages: number): Promise<Inbox> {
  const inbox = await request<Inbox>('inbox');
  for (let page = 1; page < pages && inbox.next; page++) {
    const { reviews, next } = await request<Inbox>(`inbox?after=${encodeURIComponent(inbox.next)}`);
    inbox.reviews.push(...reviews);
    inbox.next = next;
  }
  return inbox;
}

/** `j` and `k` move between requests. No single key decides. */
function moveFocus(event: KeyboardEvent, list: HTMLElement): void {
  const step = { j: 1, k: -1 }[event.key];
  if (!step || event.ctrlKey || event.metaKey || event.altKey || (event.target as Element).closest('form'))
    return;
  const cards = [...list.children] as HTMLElement[];
  const next = cards[Math.max(0, cards.findIndex((card) => card.contains(document.activeElement)) + step)];
  next?.focus({ preventScroll: true });
  next?.scrollIntoView({ block: 'start' });
}

/** A request goes after the last of its session, unless that would move a card that is in view. Then it goes at the end. */
function place(list: HTMLElement, card: HTMLElement, mayMove: boolean): void {
  const cards = [...list.children] as HTMLElement[];
  const kin = cards.findLast(({ dataset }) => dataset.session === card.dataset.session);
  const next = kin?.nextElementSibling;
  const joins = kin !== undefined && (mayMove || !next || next.getBoundingClientRect().top > innerHeight);
  card.classList.toggle('follows', joins);
  if (joins) kin.after(card);
  else list.append(card);
}

/** Requests of one session sit together, and finished ones keep their place until the person clears them. */
export function inboxPage({ me, signal }: Visit): Promise<Child> {
  const cards = new Map<string, Card>();
  let pages = 1;
  const [list, tally] = [h('div.reviews'), h('span.quiet', { role: 'status' })];
  const empty = h(
    'p.empty',
    { hidden: true },
    'Nothing is waiting. New requests appear here as they arrive.',
  );
  const isDone = ({ review }: Card): boolean => !isOpen(review.call.status);

  const clear = button('Clear finished', () => {
    for (const [id, card] of cards) if (isDone(card)) cards.delete(id);
    list.replaceChildren();
    for (const { element } of cards.values()) place(list, element, true);
    ignoreTaps();
    summarize();
  });
  const more = button('Show more requests', () => {
    pages++;
    refresh();
  });
  const summarize = (): void => {
    const count = [...cards.values()].filter(
      ({ review }) => review.call.status === 'pending_approval',
    ).length;
    const words = `${count}${more.hidden ? '' : ' or more'} waiting`;
    if (tally.textContent !== words) fill(tally, words);
    document.title = `${count > 0 ? `(${count}) ` : ''}Inbox · Toolgate`;
    clear.disabled = ![...cards.values()].some(isDone);
    empty.hidden = cards.size > 0;
  };

  clear.disabled = more.hidden = true;
  const refresh = keepFresh(async () => {
    const { reviews, next } = await waiting(pages);
    if (signal.aborted) return false;
    const listed = new Set(reviews.map(({ call }) => call.id));
    const first = cards.size === 0;
    for (const review of reviews) {
      const known = cards.get(review.call.id);
      if (known) known.update(review);
      else {
        const card = new Card(review, me, refresh);
        cards.set(review.call.id, card);
        card.element.dataset.session = review.call.session;
        place(list, card.element, first);
        // It may have come into view just where a finger was about to land.
        ignoreTaps(card.element);
      }
    }
    const gone = [...cards].filter(([id, card]) => !listed.has(id) && !isDone(card));
    await Promise.all(gone.map(([, card]) => card.reread()));
    if (signal.aborted) return false;
    more.hidden = !next;
    summarize();
    return gone.some(([, card]) => card.review.call.status === 'running');
  }, signal);

  document.addEventListener('keydown', (event) => moveFocus(event, list), { signal });
  return Promise.resolve([
    h('div.heading.steady', {}, h('h1', {}, 'Inbox'), tally, clear),
    empty,
    list,
    more,
  ]);
}
