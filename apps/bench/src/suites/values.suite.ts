import { type Size, SIZES } from '../apps/payload.js';
import type { Rig } from '../harness/rig.js';
import { interleave, median, ratio } from '../harness/rounds.js';
import { atLeast, figure, type Result } from '../report/result.js';

const TIERS = [
  ['local', 'ours', 'bento-copying'],
  ['Redis', 'ours-redis', 'bento-redis'],
] as const;

/** `getOrSet` hits beside bentocache's, where both give each caller a copy of its own. */
export async function values(rig: Rig): Promise<Result> {
  const { rounds, seconds } = rig.options;
  const rows = [];
  for (const [tier, own, peer] of TIERS) {
    const [ours, bento] = await Promise.all([
      rig.launch({ app: 'values', contender: own }),
      rig.launch({ app: 'values', contender: peer }),
    ]);
    for (const size of Object.keys(SIZES) as Size[]) {
      await Promise.all([ours.ask('prime', size), bento.ask('prime', size)]);
      // With no connections to set up, half a round is enough.
      const rates = await interleave(rounds, {
        ours: () => ours.ask<number>('measure', size, seconds / 2),
        bento: () => bento.ask<number>('measure', size, seconds / 2),
      });
      rows.push({ name: `${tier}, ${size}`, ours: median(rates.ours), bento: median(rates.bento), rates });
    }
    await rig.clear();
  }
  return {
    table: [
      ['', 'nestjs-api-cache', 'bentocache'],
      ...rows.map(({ name, ours, bento }) => [name, figure(ours), figure(bento)]),
    ],
    targets: rows.map(({ name, rates }) =>
      atLeast(`\`getOrSet\` against bentocache: ${name}`, ratio(rates.ours, rates.bento), 1),
    ),
    raw: rows,
  };
}
