import { describe, expect, inject, it, onTestFinished } from 'vitest';
import { databaseTarget } from '../../libs/api-cache/src/options/addresses/database-target.js';
import { MemoryRepository } from '../../libs/api-cache/src/schedule/storage/memory-repository.js';
import type { Page, RowFilter } from '../../libs/api-cache/src/schedule/storage/row-filter.js';
import type { ScheduleRepository } from '../../libs/api-cache/src/schedule/storage/schedule-repository.js';
import {
  type Activity,
  encodeTags,
  type NewRow,
  type Runs,
} from '../../libs/api-cache/src/schedule/storage/stored-row.js';
import { apiCacheMigrations } from '../../libs/api-cache/src/schedule/storage/migrations.js';
import { SqlRepository } from '../../libs/api-cache/src/schedule/storage/sql-repository.js';
import { PendingInvalidations } from '../../libs/api-cache/src/sql/pending-invalidations.js';
import { SqlConnection } from '../../libs/api-cache/src/sql/sql-connection.js';
import { startPgBouncer } from '../support/servers.js';
import { forThisTest, freshDatabase } from '../support/shared.js';

const DATABASES = {
  'sql.js': async () => ({ type: 'sqljs' }),
  MariaDB: async () => (await freshDatabase('MariaDB')).url,
  PostgreSQL: async () => (await freshDatabase('PostgreSQL')).url,
  'PostgreSQL behind PgBouncer': async () => {
    const { name } = await freshDatabase('PostgreSQL');
    return `${(await forThisTest(startPgBouncer(inject('postgresUrl')))).url}/${name}`;
  },
};

async function connect(name: string): Promise<SqlConnection> {
  const { options } = databaseTarget(await DATABASES[name](), 'database') as any;
  const sql = new SqlConnection({ own: options }, apiCacheMigrations);
  onTestFinished(() => sql.close());
  await sql.open();
  return sql;
}

const AT = Date.UTC(2026, 2, 29, 1, 30, 15, 123);
const HOUR = 3_600_000;
const AWKWARD = `\\' OR 1=1; -- ? $1 %_ "tbl_api_schedule" \0 \uFDD0\uFDD1 📚é`;
const BY_ID: Page = { sort: 'id', descending: false, limit: 1000, offset: 0 };

const row = (digest: string, more: Partial<NewRow> = {}): NewRow => ({
  digest,
  format: 1,
  handlerId: 'h1',
  handlerName: 'Reports.sales',
  className: 'Reports',
  methodName: 'sales',
  argumentsType: '(String)',
  arguments: `{"q":"${digest}"}`,
  region: '',
  tags: '',
  cron: '* * * * *',
  sourceCron: '* * * * *',
  cronOverridden: false,
  paused: false,
  idleAfter: HOUR,
  createdAt: AT,
  ...more,
});
const use = (digest: string, reads: number, at = AT): Activity => ({
  digest,
  calledAt: at,
  activeAt: at,
  readAt: at,
  reads,
  share: false,
});
const ran = (digest: string, more: Partial<Runs> = {}): Runs => ({
  ...{ digest, runAt: AT + 5, runMs: 7, lagMs: 2, expiresAt: AT + HOUR, failures: 0, error: '' },
  ...{ runs: 1, deactivate: false, share: false, ...more },
});

describe.each(['memory', ...Object.keys(DATABASES)])('the schedule repository in %s', (name) => {
  async function open(...rows: NewRow[]) {
    const repository: ScheduleRepository =
      name === 'memory' ? new MemoryRepository() : new SqlRepository(await connect(name), 'shop');
    await repository.insert(rows);
    return {
      repository,
      get: async (digest: string) => ({ ...(await repository.scan({ digest }, 0, 1))[0] }),
      digests: async (filter: RowFilter = {}, page: Partial<Page> = {}) =>
        (await repository.list(filter, { ...BY_ID, ...page })).map(({ digest }) => digest).join(''),
    };
  }

  it('gives back every field, and keeps the state of a row that is inserted again', async () => {
    const first = row('a', { arguments: AWKWARD, region: AWKWARD, tags: encodeTags([AWKWARD]), paused: true });
    const { repository, get } = await open(first);
    const { now } = await repository.syncStatus();
    const stored = await get('a');
    expect(stored).toEqual({
      ...first,
      ...{
        id: expect.any(Number),
        active: true,
        calledAt: AT,
        activeAt: AT,
        readAt: AT,
        changedAt: expect.any(Number),
      },
      ...{ readCount: 0, runAt: 0, runMs: 0, runCount: 0, lagMs: 0, expiresAt: 0, failures: 0, error: '' },
    });
    // Minutes are far less than any time zone's offset.
    for (const time of [now, stored.changedAt]) expect(Math.abs(time - Date.now())).toBeLessThan(600_000);

    await repository.insert([
      row('a', { arguments: 'older' }),
      row('a', { arguments: 'newer', format: 2, createdAt: AT + 9 }),
    ]);
    expect(await get('a')).toMatchObject({
      id: stored.id,
      arguments: 'newer',
      format: 2,
      region: '',
      tags: '',
      paused: true,
      createdAt: AT,
    });
  });

  it('moves a row to a new digest, or deactivates it if that digest is taken', async () => {
    const { repository, get, digests } = await open(row('a'), row('b'), row('c'));
    await repository.saveActivity([use('a', 4)]);
    const before = await get('a');
    await repository.move('a', row('x', { arguments: AWKWARD, format: 2 }));
    expect(await get('x')).toEqual({
      ...before,
      digest: 'x',
      arguments: AWKWARD,
      format: 2,
      changedAt: expect.any(Number),
    });

    await repository.move('b', row('c', { arguments: 'other' }));
    await repository.move('gone', row('y'));
    expect([await digests({ active: true }), await digests({ active: false })]).toEqual(['xc', 'b']);
    expect((await get('c')).arguments).toBe('{"q":"c"}');
  });

  it("adds up each row's own activity and replays, across several batches", async () => {
    const names = Array.from({ length: 450 }, (_, at) => `d${at}`);
    const { repository, get } = await open(...names.map((digest) => row(digest)));
    await repository.saveActivity(names.map((digest, at) => use(digest, at, AT + at)));
    await repository.saveActivity([{ ...use('d449', 1, 0), calledAt: AT + HOUR }, use('unknown', 1)]);
    expect(await get('d7')).toMatchObject({ readCount: 7, calledAt: AT + 7, activeAt: AT + 7, readAt: AT + 7 });
    expect(await get('d449')).toMatchObject({
      readCount: 450,
      calledAt: AT + HOUR,
      activeAt: AT + 449,
      readAt: AT + 449,
    });

    await repository.saveRuns([ran('d1'), ran('d2', { runs: 3, failures: 2, error: AWKWARD, deactivate: true })]);
    await repository.saveRuns([ran('d1', { runMs: 9, expiresAt: Number.MAX_SAFE_INTEGER })]);
    expect(await get('d1')).toMatchObject({
      runCount: 2,
      runMs: 9,
      lagMs: 2,
      runAt: AT + 5,
      expiresAt: Number.MAX_SAFE_INTEGER,
    });
    expect(await get('d2')).toMatchObject({ runCount: 3, failures: 2, error: AWKWARD, active: false });

    await repository.saveActivity([use('d2', 0)]);
    expect((await get('d2')).active).toBe(false);
    await repository.saveActivity([use('d2', 1)]);
    expect((await get('d2')).active).toBe(true);
  });

  it('filters by each condition, sorts, pages and sums', async () => {
    const { repository, get, digests } = await open(
      row('a', { tags: encodeTags(['x', AWKWARD]), arguments: AWKWARD }),
      row('b', { tags: encodeTags(['xy']), region: AWKWARD, paused: true }),
      row('c', { handlerId: 'h2', handlerName: 'about', idleAfter: 5, createdAt: AT - 1 }),
    );
    await repository.saveRuns([ran('b', { failures: 1, lagMs: 30 }), ran('c', { deactivate: true, lagMs: 99 })]);
    await repository.saveActivity([use('a', 10), use('b', 9)]);
    const expected: [RowFilter, string][] = [
      [{ id: (await get('b')).id }, 'b'],
      [{ id: Number.MAX_SAFE_INTEGER }, ''],
      [{ handler: 'about' }, 'c'],
      [{ handler: 'ABOUT' }, ''],
      [{ handlerId: 'h1', paused: false }, 'a'],
      [{ region: '' }, 'ac'],
      [{ region: AWKWARD }, 'b'],
      [{ tags: ['x'] }, 'a'],
      [{ tags: [AWKWARD, 'xy'] }, 'ab'],
      [{ tags: [] }, ''],
      [{ active: false }, 'c'],
      [{ failing: true }, 'b'],
      [{ failing: false }, 'ac'],
      [{ idleSince: AT - 1 }, 'c'],
      [{ idleAfter: 5 }, 'c'],
      ...['%', '_', '\0', '📚é', "\\'"].map((search): [RowFilter, string] => [{ search }, 'a']),
      [{ search: '"B"' }, ''],
    ];
    for (const [filter, wanted] of expected) {
      expect([await digests(filter), await repository.count(filter)], JSON.stringify(filter)).toEqual([
        wanted,
        wanted.length,
      ]);
    }

    expect(await digests({}, { sort: 'readCount' })).toBe('cba');
    expect(await digests({}, { sort: 'handlerName', descending: true })).toBe('cba');
    expect(await digests({}, { sort: 'activeAt', limit: 1, offset: 1 })).toBe('a');
    expect((await repository.scan({}, (await get('a')).id, 1)).map(({ digest }) => digest)).toEqual(['b']);
    expect(await repository.activeCounts()).toEqual(new Map([['h1', 2]]));
    expect(await repository.summarise()).toEqual([
      { handler: 'Reports.sales', total: 2, active: 2, paused: 1, failing: 1, reads: 19, refreshes: 1, maxLagMs: 30 },
      { handler: 'about', total: 1, active: 0, paused: 0, failing: 0, reads: 0, refreshes: 1, maxLagMs: 0 },
    ]);
  });

  it.each([
    ['buckeroo', 'plumless', 'have the same CRC-32'],
    ['Sales', 'sales', 'differ in case'],
    ['é', '📚', 'are not ASCII'],
  ])('sums %s and %s apart, which %s', async (first, second) => {
    const named = (digest: string, handlerName: string) => row(digest, { handlerName });
    const { repository } = await open(named('a', first), named('b', second), named('c', second));
    expect(await repository.summarise()).toMatchObject([
      { handler: first, total: 1 },
      { handler: second, total: 2 },
    ]);
  });

  it('changes the rows that match, and lists changes in order', async () => {
    const { repository, get, digests } = await open(row('a'), row('b'));
    expect(await repository.change({}, { cron: '0 * * * *' })).toBe(2);
    expect(await repository.change({ digest: 'b' }, { cron: null })).toBe(1);
    expect(await repository.change({ digest: 'b' }, { paused: true })).toBe(1);
    expect(await get('a')).toMatchObject({ cron: '0 * * * *', cronOverridden: true, paused: false });
    expect(await get('b')).toMatchObject({ cron: '* * * * *', cronOverridden: false, paused: true });

    const last = (await repository.changes({ changedAt: 0, id: 0 }, 10)).map((each) => ({ ...each })).at(-1)!;
    expect([last.digest, await repository.changes(last, 10)]).toEqual(['b', []]);
    await expect.poll(async () => (await repository.syncStatus()).now).toBeGreaterThan(last.changedAt);
    await repository.change({ digest: 'a' }, { active: false });
    expect(await repository.changes(last, 10)).toMatchObject([{ digest: 'a', active: false }]);
    expect(await digests({ active: true })).toBe('b');
  });

  it('trims the least used rows, retires idle ones and purges those later', async () => {
    const { repository, digests } = await open(
      ...[...'abcde'].map((digest) => row(digest)),
      row('z', { handlerId: 'h2', idleAfter: 200 * HOUR }),
    );
    await repository.saveActivity([
      use('a', 50),
      use('b', 1),
      use('c', 20),
      use('d', 3, AT + 99 * HOUR),
      use('e', 2, AT + 99 * HOUR),
    ]);
    await repository.change({ digest: 'a' }, { active: false });
    expect(await repository.trim('h1', 5, AT)).toEqual([]);
    expect((await repository.trim('h1', 2, AT + 99 * HOUR)).sort()).toEqual(['a', 'b', 'c']);

    await repository.saveActivity([use('e', 1, AT + 100 * HOUR)]);
    expect(await repository.sweep(AT + 100 * HOUR, HOUR)).toEqual({ deactivated: 1, purged: 0 });
    expect(await digests({ active: false })).toBe('d');
    expect(await repository.sweep(Math.max(AT + 300 * HOUR, Date.now() + 2 * HOUR), HOUR)).toEqual({
      deactivated: 2,
      purged: 1,
    });
    expect(await digests()).toBe('ez');
  });

  it('keeps the latest control for each target, and shows each change in its sync status', async () => {
    const { repository } = await open();
    const versions = [(await repository.syncStatus()).controlsVersion];
    const add = async (kind: any, targetType: any, target: string, value: string) => {
      await repository.addControl({ kind, targetType, target, value });
      versions.push((await repository.syncStatus()).controlsVersion);
      return (await repository.controls()).map((rule) => [rule.kind, rule.targetType, rule.target, rule.value]);
    };
    await add('pause', 'tag', AWKWARD, '1');
    await add('cron', 'id', '7', '0 * * * *');
    const cron = ['cron', 'id', '7', '0 * * * *'];
    expect(await add('pause', 'tag', AWKWARD, '')).toEqual([cron, ['pause', 'tag', AWKWARD, '']]);
    expect(await add('pause', 'all', '', '1')).toEqual([cron, ['pause', 'all', '', '1']]);
    expect(new Set(versions).size).toBe(5);
  });
});

describe.each(Object.keys(DATABASES))('tables in %s', (name) => {
  it('follow a changed source, and leave the rows of a later format alone', async () => {
    const repository = new SqlRepository(await connect(name), 'shop');
    await repository.insert([
      row('a'),
      row('b', { cron: '5 * * * *', cronOverridden: true }),
      row('later', { format: 3 }),
    ]);
    await repository.adopt(row('', { sourceCron: '0 * * * *', idleAfter: 9 }));
    await repository.move('a', row('later'));
    expect(await repository.list({}, BY_ID)).toMatchObject([
      { digest: 'a', cron: '0 * * * *', idleAfter: 9, active: false },
      { digest: 'b', cron: '5 * * * *', sourceCron: '0 * * * *' },
    ]);
  });

  it('keep pending invalidations by namespace and store until they are applied', async () => {
    const sql = await connect(name);
    const [main, books]: any[] = [{ id: '' }, { id: 'books' }];
    const regions = {
      backends: [main, books],
      backendById: (id: string) => [main, books].find((each) => each.id === id),
    };
    const [ours, theirs] = ['shop', 'other'].map(
      (namespace) => new PendingInvalidations(sql, namespace, () => AT, regions),
    );
    const pending = async () => (await new SqlRepository(sql, 'shop').syncStatus()).pendingInvalidations;
    await ours.append(main, { keys: [AWKWARD] });
    await ours.append(books, { keys: ['book'] });
    await theirs.append(main, { keys: ['theirs'] });
    await expect(ours.drain(main, () => Promise.reject(new Error('Redis is down')))).rejects.toThrow('is down');
    expect(await pending()).toBe(2);

    const applied: unknown[] = [];
    await ours.drain(main, async (list) => void applied.push(...list));
    expect([applied, await pending()]).toEqual([[{ keys: [AWKWARD] }], 1]);
  });
});
