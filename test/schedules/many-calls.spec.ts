import { describe, expect, it, vi } from 'vitest';
import { SLICE_CALLS } from '../../libs/api-cache/src/schedule/refresh/tick-passes.js';
import { until } from '../support/app.js';
import { SQL_SERVERS } from '../support/servers.js';
import { freshStores } from '../support/shared.js';
import { ACTIVE, reports } from './reports.js';

type Shop = ReturnType<typeof reports>;
type App = Awaited<ReturnType<Shop['start']>>;

const CALLS = 120;
const MINUTE = 60_000;
const OFTEN = { cron: '*/3 * * * * *', coolDown: true, ttl: '1h' };

async function record(app: App, count: number, { route = 'sales', from = 0 } = {}): Promise<void> {
  const server = app.app.getHttpAdapter().getInstance();
  for (let start = 0; start < count; start += 40) {
    const batch = Array.from({ length: Math.min(40, count - start) }, (_, at) => `/${route}?q=${from + start + at}`);
    await Promise.all(batch.map((url) => server.inject({ url, headers: ACTIVE })));
  }
  await app.sync();
}

const start = (shop: Shop, options: object) => shop.start(options, { adapter: 'fastify' });

describe('calls that nobody reads', () => {
  /** Its entries are new, and its calls were last read over an hour ago. */
  async function unreadApp() {
    const shop = reports(OFTEN);
    const app = await start(shop, {});
    await record(app, CALLS);
    app.advance(61 * MINUTE);
    await app.tick();
    await app.tick();
    shop.take();
    return { shop, app };
  }

  it('are looked at a few times in an hour, and replayed once before they expire', async () => {
    const { shop, app } = await unreadApp();
    const looks = vi.spyOn(app.scheduler.pacer, 'restsUntil');
    const expiry = Math.min(...app.scheduler.select({}).map(({ expiresAt }) => expiresAt));
    const { now } = app.scheduler.engine.clock;
    while (now() < expiry - 3 * MINUTE) await (app.advance(3000), app.tick());
    expect(shop.runs).toEqual([]);
    expect(looks.mock.calls.length).toBeLessThan(6 * CALLS);
    while (now() < expiry - 3000) await (app.advance(3000), app.tick());
    expect([shop.runs.length, new Set(shop.runs).size]).toEqual([CALLS, CALLS]);
  });

  it('follow the ticks again once they are read', async () => {
    const { shop, app } = await unreadApp();
    await record(app, 1, { from: 7 });
    app.advance(MINUTE);
    await app.tick();
    expect(shop.runs).toEqual(['sales:7']);
  });

  it.each(['*/5 * * * * *', OFTEN.cron])('follow the cron %s that an operator gives them', async (cron) => {
    const { shop, app } = await unreadApp();
    await app.schedules.reschedule('all', cron);
    await app.settle();
    await app.tick();
    expect(shop.runs).toHaveLength(CALLS);
  });
});

describe("a peer's share of many calls", () => {
  async function pair() {
    const { options } = await freshStores();
    const shop = reports({ ...OFTEN, coolDown: false });
    const [a, b] = [await start(shop, options), await start(shop, options)];
    await record(a, CALLS);
    await b.sync();
    const shareOf = ({ scheduler }: App) => scheduler.select({}).filter((call) => scheduler.share.has(call)).length;
    await until(() => shareOf(a) + shareOf(b) === CALLS);
    a.advance(4000);
    const tick = Date.now() + MINUTE;
    shop.take();
    a.offerShare(tick);
    await a.settle();
    expect(shop.runs).toHaveLength(shareOf(a));
    return { shop, a, b, tick };
  }

  it('is taken over within the tick when the peer leaves', async () => {
    const { shop, a, b } = await pair();
    await b.close();
    await until(() => shop.runs.length >= CALLS);
    await a.settle();
    expect([shop.runs.length, new Set(shop.runs).size]).toEqual([CALLS, CALLS]);
  });

  it('is part of a tick that is fired by hand', async () => {
    const { shop, a, tick } = await pair();
    shop.take();
    await a.tick(tick + 1);
    expect(shop.runs).toHaveLength(CALLS);
  });
});

it('replays each call once in a tick that takes several slices', async () => {
  const shop = reports();
  const app = await start(shop, { ...(await freshStores()).options, refresh: { maxPerHandler: SLICE_CALLS } });
  await record(app, SLICE_CALLS);
  await record(app, 10, { route: 'stock' });
  shop.take();
  app.offer();
  const stock = app.scheduler.select({ handler: 'ReportsController.stock' });
  expect(stock.map(({ waiting, running }) => waiting ?? running)).toEqual(Array(10).fill(undefined));
  await app.settle();
  expect([shop.runs.length, new Set(shop.runs).size]).toEqual([SLICE_CALLS + 10, SLICE_CALLS + 10]);
});

describe.each(SQL_SERVERS)('a growing table in %s', (server) => {
  /** Runs a sync that compares the counts. */
  function recount(app: App): Promise<void> {
    Object.assign(app.scheduler.sync, { recountAt: 0 });
    return app.sync();
  }

  it('is not read again because a peer inserts a row during a recount', async () => {
    const { options } = await freshStores(server);
    const shop = reports();
    const [a, b] = [await start(shop, options), await start(shop, options)];
    await record(a, 5);
    const { repository } = a.scheduler.sync;
    const activeCounts = repository.activeCounts.bind(repository);
    vi.spyOn(repository, 'activeCounts').mockImplementationOnce(async () => {
      await record(b, 1, { from: 5 });
      return activeCounts();
    });
    const scan = vi.spyOn(repository, 'scan');
    await recount(a);
    expect([a.schedules.status().calls, scan.mock.calls]).toEqual([6, []]);
  });

  it('is read again for a row that was made active by hand', async () => {
    const { options, sql } = await freshStores(server);
    const app = await start(reports(), options);
    await record(app, 5);
    await sql('UPDATE tbl_api_schedule SET status = 0, changed_at_ms = 0');
    await recount(app);
    expect(app.schedules.status().calls).toBe(0);
    await sql('UPDATE tbl_api_schedule SET status = 1');
    await recount(app);
    expect(app.schedules.status().calls).toBe(5);
  });

  it('is not counted after each insert while it is far below its cap, and is trimmed within a minute', async () => {
    const { options, sql } = await freshStores(server);
    const shop = reports();
    const settings = { ...options, refresh: { maxPerHandler: 100, enabled: false } };
    const [a, b] = [await start(shop, settings), await start(shop, settings)];
    const rows = async () => Number((await sql('SELECT COUNT(*) AS n FROM tbl_api_schedule'))[0].n);
    await record(a, 1);
    await record(b, 100, { from: 100 });
    const count = vi.spyOn(a.scheduler.sync.repository, 'count');
    for (let from = 1; from < 4; from++) await record(a, 1, { from });
    expect([count.mock.calls, await rows()]).toEqual([[], 103]);
    a.advance(MINUTE);
    await a.sync();
    expect(await rows()).toBe(100);
  });
});
