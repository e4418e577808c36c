const HOLD_MS = 600;
const timers = new WeakMap<Element, number>();

/** For when requests move, change or appear: a tap that was already on its way must not approve one. */
export function ignoreTaps(within: Element = document.body): void {
  clearTimeout(timers.get(within));
  within.classList.add('holding');
  timers.set(
    within,
    window.setTimeout(() => within.classList.remove('holding'), HOLD_MS),
  );
}

export function tapsAreIgnored(element: Element): boolean {
  return element.closest('.holding') !== null;
}
