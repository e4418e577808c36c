import { runCallers } from '../measure/callers.js';
import { interleave } from '../measure/rounds.js';
import { SEARCHES } from '../seed.js';
import { expectThat } from './calls.js';
import { grouped } from './contrast.js';

const PAGE = 50;
/** From this many seeded calls on, every search that can match fills a page. */
const FULL_FROM = 100_000;
const MATCHING_NOTHING = ['absent value', 'common filters that never meet'];

const PLAN = {
  warm: { callers: 2, count: 40, ms: 300 },
  rounds: 4,
  size: { callers: 1, count: 15, ms: 200 },
};

function paging({ toolgate, count }, id, title, { route, token, filter = {}, empty }) {
  const path = `${route}?${new URLSearchParams({ ...filter, limit: PAGE })}`;
  const call = async () => {
    const start = performance.now();
    const { calls } = await toolgate.http.send('GET', path, token);
    const ms = performance.now() - start;
    const sized = empty ? calls.length === 0 : calls.length === PAGE || count < FULL_FROM;
    const fits = (found) =>
      ['tool', 'status', 'agent', 'principal'].every((key) => !filter[key] || found[key] === filter[key]);
    expectThat(sized && calls.every(fits), `the page for ${path}`, calls);
    return ms;
  };
  const label = `${title}, ${grouped(count)} stored`;
  return {
    id,
    label,
    processes: toolgate.processes,
    profiled: true,
    batch: (size) => runCallers(size, call),
  };
}

/** The inbox and every search, in a `small` and a `large` ledger. The table shows the search that slows the most. */
export async function pages(rig, ledgers) {
  const both = (make) => Object.entries(ledgers).map(([size, ledger]) => make(size, ledger));
  const inboxes = both((size, ledger) =>
    paging(ledger, `inbox-${size}`, 'inbox', { route: '/v1/approvals', token: ledger.toolgate.approver }),
  );
  const searches = Object.entries(SEARCHES).flatMap(([name, filter]) =>
    both((size, ledger) =>
      paging(ledger, `search-${name.replaceAll(' ', '-')}-${size}`, `search (${name})`, {
        route: '/v1/calls',
        token: ledger.toolgate.admin,
        filter,
        empty: MATCHING_NOTHING.includes(name),
      }),
    ),
  );
  const rows = await interleave(rig, 'stored', [...inboxes, ...searches], PLAN);
  const details = rows.splice(inboxes.length);

  const pairs = Object.keys(SEARCHES).map((_, index) => details.slice(2 * index, 2 * index + 2));
  const growth = ([small, large]) => large.median_ms / small.median_ms;
  const [small, large] = pairs.reduce((worst, pair) => (growth(pair) > growth(worst) ? pair : worst));
  return [
    ...rows,
    { ...small, id: 'search-small', label: `worst ${small.label}` },
    { ...large, id: 'search-large', label: `worst ${large.label}` },
    ...details.map((row) => ({ ...row, detail: true })),
  ];
}
