import { expect, it } from 'vitest';
import { deferred } from '../../common/time.js';
import { WorkQueue } from './work-queue.js';

const OWNER = {};
const NOW = 1_000_000;

/** A lane of 5,000 entries behind one that is running. Each expires a millisecond after the one before. */
function longLane() {
  const [held, taken, looked] = [deferred(), [] as number[], new Set<number>()];
  const item = (id: number, reads = 1) => ({
    id,
    reads,
    owner: OWNER,
    createdAt: NOW,
    expiresAt: 10 * NOW + id,
    get obsolete() {
      return (looked.add(id), false);
    },
  });
  const queue = new WorkQueue<ReturnType<typeof item>>(1, ({ id }) => (taken.push(id), held.promise));
  const items = Array.from({ length: 5001 }, (_, id) => item(id));
  queue.addRanked(OWNER, items, NOW);
  const drain = async () => (held.resolve(), await queue.settled(), taken);
  return { queue, item, items, looked, drain };
}

it('puts much-read work ahead of a long lane without going through all of it', async () => {
  const { queue, item, looked, drain } = longLane();
  queue.addRanked(OWNER, [item(9000, 50)], NOW + 3000);
  expect(looked.size).toBe(1000);
  const taken = await drain();
  expect([taken.slice(0, 3), new Set(taken).size]).toEqual([[0, 9000, 1], 5002]);
});

it('ranks all of a long lane again after half a minute', async () => {
  const { queue, items, drain } = longLane();
  items[5000]!.reads = 50;
  queue.addRanked(OWNER, [], NOW + 30_000);
  expect((await drain()).slice(0, 3)).toEqual([0, 5000, 1]);
});

it('lets no work that has just been done overtake the ageing entries of a long lane', async () => {
  const { queue, item, items, drain } = longLane();
  for (const each of items) each.createdAt = -10 * NOW;
  const refreshed = Array.from({ length: 2000 }, (_, at) => item(6000 + at, 50));
  queue.addRanked(OWNER, refreshed, NOW + 3000);
  expect((await drain()).findIndex((id) => id >= 6000)).toBe(5001);
});
