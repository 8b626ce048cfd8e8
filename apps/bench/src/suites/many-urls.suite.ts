import { ADAPTERS, CONTENDERS } from '../apps/app-spec.js';
import { PATHS, type Size, SIZES } from '../apps/payload.js';
import type { Rig } from '../harness/rig.js';
import { race, ratio } from '../harness/rounds.js';
import { atLeast, figure, type Result } from '../report/result.js';
import { OVER_MANAGER, rowName } from './hits.suite.js';

const URLS = 500;

/** Our reader fetches a key once for all requests of one event-loop turn, which flatters it on a single URL. */
export async function manyUrls(rig: Rig): Promise<Result> {
  const rows = [];
  for (const adapter of ADAPTERS) {
    const [ours, manager] = await Promise.all([
      rig.launch({ app: 'routes', contender: 'ours-redis', adapter }),
      rig.launch({ app: 'routes', contender: 'manager', adapter }),
    ]);
    for (const size of Object.keys(SIZES) as Size[]) {
      const calls = Array.from({ length: URLS }, (_, id) => ({ path: `/many${PATHS[size]}?id=${id}` }));
      rows.push({
        adapter,
        size,
        ...(await race(rig.options, size, { ours: [ours, calls], manager: [manager, calls] })),
      });
    }
    await rig.clear();
  }
  return {
    table: [
      ['', ...rows.map(rowName)],
      [CONTENDERS['ours-redis'], ...rows.map(({ ours }) => figure(ours.perSecond))],
      [CONTENDERS.manager, ...rows.map(({ manager }) => figure(manager.perSecond))],
    ],
    targets: rows.map((row) =>
      atLeast(
        `Redis hits against cache-manager, ${URLS} URLs: ${rowName(row)}`,
        ratio(row.ours.rounds, row.manager.rounds),
        OVER_MANAGER[row.size],
      ),
    ),
    raw: rows,
  };
}
