import { ADAPTERS } from '../apps/app-spec.js';
import { authorizationOf, USERS } from '../apps/payload.js';
import type { Rig } from '../harness/rig.js';
import { race, ratio } from '../harness/rounds.js';
import type { Call } from '../harness/wrk.js';
import { adapterName, atLeast, figure, type Result } from '../report/result.js';

/** A caller's entry is recomputed when a hit finds it three seconds old. A shorter round would see too much of that. */
const LEAST_SECONDS = 3;

export const asEachUser = (path: string): Call[] =>
  Array.from({ length: USERS }, (_, user) => ({ path, headers: { authorization: authorizationOf(user) } }));

/** Each user's own entry against one shared entry, behind the same guard. `resting` leaves out the recomputations. */
export async function callers(rig: Rig): Promise<Result> {
  const { rounds } = rig.options;
  const seconds = Math.max(LEAST_SECONDS, rig.options.seconds);
  const rows = [];
  for (const adapter of ADAPTERS) {
    const app = await rig.launch({ app: 'routes', contender: 'ours', adapter });
    const speeds = await race({ rounds, seconds }, '1 KB', {
      shared: [app, asEachUser('/guarded/shared')],
      own: [app, asEachUser('/guarded/own')],
      resting: [app, asEachUser('/guarded/resting')],
    });
    rows.push({ name: adapterName(adapter), ...speeds });
    await rig.clear();
  }
  return {
    table: [
      ['', "`scope: 'shared'`", "`scope: 'caller'`", "The same, `revalidateAfter: '1h'`"],
      ...rows.map(({ name, shared, own, resting }) => [
        name,
        ...[shared, own, resting].map(({ perSecond }) => figure(perSecond)),
      ]),
    ],
    targets: rows.map(({ name, shared, own }) =>
      atLeast(`Per-caller hits against shared hits: ${name}`, ratio(own.rounds, shared.rounds), 0.8),
    ),
    raw: rows,
  };
}
