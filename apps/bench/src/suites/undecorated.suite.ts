import { ADAPTERS } from '../apps/app-spec.js';
import { PATHS } from '../apps/payload.js';
import type { Rig } from '../harness/rig.js';
import { race, ratio } from '../harness/rounds.js';
import { wrk } from '../harness/wrk.js';
import { adapterName, atLeast, figure, type Result } from '../report/result.js';

const CACHED_URLS = 10;

/** What the module costs a route that does not use it, while it keeps a few other calls warm. */
export async function undecorated(rig: Rig): Promise<Result> {
  const calls = [{ path: '/plain' }];
  const rows = [];
  for (const adapter of ADAPTERS) {
    const [bare, ours] = await Promise.all([
      rig.launch({ app: 'routes', contender: 'none', adapter }),
      rig.launch({ app: 'routes', contender: 'ours', adapter }),
    ]);
    // Misses, hits and replays run through the adapter's code too, and could leave it slower for all routes.
    await wrk(
      ours,
      Array.from({ length: CACHED_URLS }, (_, id) => ({ path: `${PATHS['1 KB']}?id=${id}` })),
      1,
    );
    const speeds = await race(rig.options, '1 KB', { bare: [bare, calls], ours: [ours, calls] });
    rows.push({ name: adapterName(adapter), ...speeds });
    await rig.clear();
  }
  return {
    table: [
      ['', 'Without the module', 'With it'],
      ...rows.map(({ name, bare, ours }) => [name, figure(bare.perSecond), figure(ours.perSecond)]),
    ],
    targets: rows.map(({ name, bare, ours }) =>
      atLeast(`An undecorated route against no module: ${name}`, ratio(ours.rounds, bare.rounds), 0.9),
    ),
    raw: rows,
  };
}
