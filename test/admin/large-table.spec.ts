import { expect, it, vi } from 'vitest';
import { SqlConnection } from '../../libs/api-cache/src/sql/sql-connection.js';
import { reports } from '../schedules/reports.js';
import { freshStores } from '../support/shared.js';
import { gate } from '../support/wait.js';

const ROWS = 2000;

async function withRows() {
  const { options, sql } = await freshStores();
  const app = await reports().start({ ...options, refresh: { enabled: false, maxPerHandler: ROWS } });
  await app.get('/sales');
  await app.sync();
  const { repository } = app.scheduler.sync;
  const { facts } = [...app.scheduler.handlers.values()][1]!;
  const row = { ...facts, format: 1, arguments: '{}', region: '', tags: '', cron: '', cronOverridden: false };
  const digests = Array.from({ length: ROWS - 1 }, (_, at) => `${at}`);
  await repository.insert(digests.map((digest) => ({ ...row, digest, paused: false, createdAt: Date.now() })));
  return { app, sql, repository };
}

it('reads the table in order for a view of all calls on MariaDB, and an index for one handler', async () => {
  const { app, sql } = await withRows();
  const statements = vi.spyOn(app.app.get(SqlConnection), 'query');
  const indicesOf = async (view: () => Promise<unknown>): Promise<string[]> => {
    statements.mockClear();
    await view();
    const views = statements.mock.calls.filter(([text]) => /page_id|n_active|SELECT COUNT\(\*\) AS n/.test(text));
    const plans = await Promise.all(views.map(([text, values]) => sql(`EXPLAIN ${text}`, values)));
    // An index that holds all that is asked for needs no look at the rows.
    const lookUps = plans.flat().filter(({ Extra }) => !/Using index(?! condition)/.test(Extra));
    return lookUps.flatMap(({ key }) => (/^(ix|uq)_/.test(key) ? key : []));
  };
  expect(await indicesOf(() => app.schedules.handlers())).toEqual([]);
  expect(await indicesOf(() => app.schedules.list({ sort: 'readCount', offset: 100 }))).toEqual([]);
  const handler = 'ReportsController.sales';
  expect(await indicesOf(() => app.schedules.list({ handler }))).toContain('ix_api_schedule_name');
});

it('answers a view while a large sync is still running', async () => {
  const { app, repository } = await withRows();
  const changes = repository.changes.bind(repository);
  const held = gate();
  let pages = 0;
  vi.spyOn(repository, 'changes').mockImplementation(async (...args) => {
    if (++pages > 3) await held;
    return changes(...args);
  });
  expect(await app.schedules.list({ limit: 1 })).toMatchObject({ total: ROWS });
  held.open();
});
