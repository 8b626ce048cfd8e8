import { type Adapter, ADAPTERS, CONTENDERS } from '../apps/app-spec.js';
import { PATHS, type Size, SIZES } from '../apps/payload.js';
import type { AppProcess } from '../harness/app.process.js';
import type { Rig } from '../harness/rig.js';
import { race, ratio, type Speed } from '../harness/rounds.js';
import type { Call } from '../harness/wrk.js';
import { adapterName, atLeast, figure, type Result, type Target } from '../report/result.js';

const PEERS = ['manager', 'manager-tiered', 'bento'] as const;
export const FIELD = ['none', 'none-headers', 'ours', 'ours-redis', ...PEERS] as const;
export type Entrant = (typeof FIELD)[number];

export interface HitRow {
  adapter: Adapter;
  size: Size;
  speeds: Record<Entrant, Speed>;
}

const OVER_PEERS = { express: { '1 KB': 1.15, '100 KB': 3.5 }, fastify: { '1 KB': 1.5, '100 KB': 8 } };
export const OVER_MANAGER = { '1 KB': 1.5, '100 KB': 6 };

export const entrantName = (entrant: Entrant): string => (entrant === 'none' ? 'floor' : CONTENDERS[entrant]);
export const rowName = ({ adapter, size }: Omit<HitRow, 'speeds'>): string => `${adapterName(adapter)}, ${size}`;

/** Against the fastest of `others`. */
function lead({ speeds }: HitRow, own: Entrant, others: readonly Entrant[]): number {
  return Math.min(...others.map((other) => ratio(speeds[own].rounds, speeds[other].rounds)));
}

function targetsOf(rows: HitRow[]): Target[] {
  // No cache can meet a goal that the floor misses in the same run.
  const against = (what: string, own: Entrant, others: readonly Entrant[], goal: (row: HitRow) => number): Target[] =>
    rows
      .filter((row) => lead(row, 'none', others) >= goal(row))
      .map((row) => atLeast(`${what}: ${rowName(row)}`, lead(row, own, others), goal(row)));
  return [
    ...against('Local hits against the floor', 'ours', ['none'], () => 0.85),
    ...against('Local hits against the fastest peer', 'ours', PEERS, ({ adapter, size }) => OVER_PEERS[adapter][size]),
    ...against(
      'Redis hits against cache-manager, one URL',
      'ours-redis',
      ['manager'],
      ({ size }) => OVER_MANAGER[size],
    ),
  ];
}

/** Hits on one URL, for every contender. */
export async function hits(rig: Rig): Promise<Result<HitRow[]>> {
  const rows: HitRow[] = [];
  for (const adapter of ADAPTERS) {
    const apps = await Promise.all(FIELD.map((contender) => rig.launch({ app: 'routes', contender, adapter })));
    for (const size of Object.keys(SIZES) as Size[]) {
      const lanes = apps.map((app) => [app.spec.contender, [app, [{ path: PATHS[size] }]]]);
      const entrants = Object.fromEntries(lanes) as Record<Entrant, [AppProcess, Call[]]>;
      rows.push({ adapter, size, speeds: await race(rig.options, size, entrants) });
    }
    await rig.clear();
  }
  const cell = ({ perSecond, cpuMicros }: Speed): string => `${figure(perSecond)} (${figure(cpuMicros)} µs)`;
  return {
    table: [
      ['', ...rows.map(rowName)],
      ...FIELD.map((entrant) => [entrantName(entrant), ...rows.map(({ speeds }) => cell(speeds[entrant]))]),
      ...(['none', 'ours'] as const).map((entrant) => [
        `${entrantName(entrant)} against the fastest peer`,
        ...rows.map((row) => `${figure(lead(row, entrant, PEERS), 2)}×`),
      ]),
      [
        `${entrantName('ours')} against the ${entrantName('none-headers')}`,
        ...rows.map((row) => `${figure(lead(row, 'ours', ['none-headers']), 2)}×`),
      ],
    ],
    targets: targetsOf(rows),
    raw: rows,
  };
}
