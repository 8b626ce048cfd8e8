import { expect, it } from 'vitest';
import { deferred } from '../../common/time.js';
import { WorkQueue } from './work-queue.js';

const OWNER = {};
const NOW = 1_000_000;

/** A lane of 15,000 entries behind one that is running. Each expires a millisecond after the one before. */
function longLane(created = NOW) {
  const [held, taken, looked] = [deferred(), [] as number[], new Set<number>()];
  const item = (id: number, reads = 1) => ({
    id,
    reads,
    owner: OWNER,
    expiresAt: 10 * NOW + id,
    get createdAt() {
      return (looked.add(id), id < 20_000 ? created : NOW);
    },
  });
  const queue = new WorkQueue<ReturnType<typeof item>>(1, ({ id }) => (taken.push(id), held.promise));
  const items = Array.from({ length: 15_001 }, (_, id) => item(id));
  queue.addRanked(OWNER, items, NOW);
  queue.addRanked(OWNER, [], NOW);
  looked.clear();
  const drain = async () => (held.resolve(), await queue.settled(), taken);
  return { queue, item, items, looked, drain };
}

it('puts much-read work ahead of a long lane without going through all of it', async () => {
  const { queue, item, looked, drain } = longLane();
  queue.addRanked(OWNER, [item(20_000, 50)], NOW + 3000);
  expect(looked.size).toBeLessThan(20);
  const taken = await drain();
  expect([taken.slice(0, 3), new Set(taken).size]).toEqual([[0, 20_000, 1], 15_002]);
});

it('ranks all of a long lane again after half a minute', async () => {
  const { queue, items, drain } = longLane();
  items[5000]!.reads = 50;
  queue.addRanked(OWNER, [], NOW + 30_000);
  expect((await drain()).slice(0, 3)).toEqual([0, 5000, 1]);
});

it('lets no work that has just been done overtake the ageing entries of a long lane', async () => {
  const { queue, item, drain } = longLane(-10 * NOW);
  const refreshed = Array.from({ length: 2000 }, (_, at) => item(20_000 + at, 50));
  queue.addRanked(OWNER, refreshed, NOW + 3000);
  expect((await drain()).findIndex((id) => id >= 20_000)).toBe(15_001);
});

it('gives new work its place in the middle of a long lane', async () => {
  const { queue, item, items, drain } = longLane();
  const added = [14_000.5, 0.5, 15_000.5, 7000.25, 7000.5];
  queue.addRanked(
    OWNER,
    added.map((id) => item(id)),
    NOW + 3000,
  );
  expect(await drain()).toEqual([...items.map(({ id }) => id), ...added].sort((a, b) => a - b));
});

it('brings an entry with a short TTL ahead of much-read work before it expires', async () => {
  const { queue, item, drain } = longLane();
  const short = { ...item(20_000), createdAt: NOW - 11_000, expiresAt: NOW + 13_000 };
  queue.addRanked(OWNER, [short], NOW);
  queue.addRanked(OWNER, [item(20_001, 50)], NOW + 6000);
  expect((await drain()).slice(0, 3)).toEqual([0, 20_000, 20_001]);
});
