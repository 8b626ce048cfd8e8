import type { ApiCachedOptions } from 'nestjs-api-cache';
import { expect, it, vi } from 'vitest';
import { Scheduler } from '../../libs/api-cache/src/schedule/scheduler.js';
import { until } from '../support/wait.js';
import { replica } from './store.js';

const CALLS = 110;

/** An app whose handler is past its first ticks, with many calls that were made once. */
async function appAtRest(route: ApiCachedOptions = { ttl: '1h' }) {
  const app = await replica('sql.js', {}, { route });
  for (let reads = 0; reads < 2; reads++) await app.read('?inUse');
  await app.harness.advance('1m', { ticks: true });
  for (let id = 0; id < CALLS; id++) await app.read(`?id=${id}`);
  const scheduler = app.app.get(Scheduler);
  const wantsTick = vi.spyOn(scheduler.pacer, 'wantsTick');

  /** How many calls a tick looks at. */
  async function looks(): Promise<number> {
    wantsTick.mockClear();
    await app.harness.tick();
    return wantsTick.mock.calls.length;
  }
  // A sync reads the rows of the last two seconds again, which wakes their calls.
  await until(async () => (await app.harness.advance('3s', { ticks: true }), (await looks()) === 1), { interval: 250 });

  /** How many of the calls that were made once have been replayed. */
  const replaysSince = (time: number): number =>
    scheduler.select({}).filter(({ reads, runAt }) => reads === 1 && runAt >= time).length;
  return { ...app, looks, replaysSince, now: scheduler.engine.clock.now };
}

it('looks only at the calls in use, and at one that is read again', async () => {
  const app = await appAtRest();
  expect(await app.read('?id=7')).toBe('HIT 10');
  expect(await app.looks()).toBe(2);
});

it('leaves them out for as long as nothing changes, and counts their ticks as skipped', async () => {
  const app = await appAtRest();
  const scheduler = app.app.get(Scheduler);
  const { counts } = scheduler.select({})[0]!.sighting!.tracking;
  const [skipped, looks] = [counts.skippedTicks, vi.spyOn(scheduler.pacer, 'wantsTick')];
  looks.mockClear();
  await app.harness.advance('3m', { ticks: true });
  expect(looks.mock.calls.length).toBeLessThan(CALLS);
  expect(Math.floor((counts.skippedTicks - skipped) / CALLS)).toBe(60);
});

it('replays a resting call on the tick after its entry is invalidated', async () => {
  const app = await appAtRest();
  const { items } = await app.schedules.list();
  const since = app.now();
  await app.cache.invalidate({ id: items.find((item) => JSON.stringify(item).includes('?id='))!.id });
  await app.harness.tick();
  expect(app.replaysSince(since)).toBe(1);
});

it('replays the resting calls on the tick after a write', async () => {
  const app = await appAtRest();
  const since = app.now();
  await app.setPrice(11);
  await app.harness.tick();
  expect([app.replaysSince(since), await app.read('?id=7')]).toEqual([CALLS, 'HIT 11']);
});

it('does not read resting entries again when more other keys have changed than the history holds', async () => {
  const app = await appAtRest();
  const { reader, regions } = app.app.get(Scheduler).engine;
  const inspect = vi.spyOn(reader, 'inspect');
  const { history } = regions.main.backend;
  for (let tick = 0; tick < 15; tick++) {
    for (let key = 0; key < 4000; key++) history.keyChanged(`other ${tick} ${key}`);
    await app.harness.advance('3s', { ticks: true });
  }
  await app.cache.invalidate({ tags: ['another'] });
  expect(await app.looks()).toBe(CALLS + 1);
  expect(inspect.mock.calls.length).toBeLessThan(CALLS / 2);
});

it('lets them rest through a late heartbeat, and wakes them once a change may have gone unheard', async () => {
  const app = await appAtRest();
  const { backend } = app.app.get(Scheduler).engine.regions.main;
  const trusted = vi.spyOn(backend, 'trusted', 'get').mockReturnValue(false);
  expect(await app.looks()).toBe(1);
  trusted.mockRestore();
  backend.history.reset();
  expect(await app.looks()).toBe(CALLS + 1);
});

it('lets no resting entry expire', async () => {
  const app = await appAtRest({ ttl: '5m' });
  await app.harness.advance('11m', { ticks: true });
  for (let id = 0; id < CALLS; id++) expect(await app.read(`?id=${id}`)).toBe('HIT 10');
});
