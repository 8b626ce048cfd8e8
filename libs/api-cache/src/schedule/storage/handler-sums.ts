import type { SqlConnection, SqlRow } from '../../sql/sql-connection.js';
import type { HandlerSummary } from './schedule-repository.js';
import { whereOf } from './sql-rows.js';
import { SCHEDULE_TABLE } from './tables.js';

const SUMS = `COUNT(*) AS n, COUNT(NULLIF(status, 0)) AS n_active, COUNT(NULLIF(paused, 0)) AS n_paused,
  COUNT(NULLIF(failure_count, 0)) AS n_failing, SUM(read_count) AS n_reads, SUM(run_count) AS n_runs,
  MAX(last_lag_ms * status) AS lag_ms`;

/** Sums a namespace's rows by the name of their handler, which reads them all. */
export async function sumByHandler(sql: SqlConnection, namespace: string): Promise<HandlerSummary[]> {
  const { dialect } = sql;
  const table = SCHEDULE_TABLE.name;
  const [where, values] = whereOf(dialect, namespace, {});
  const sums = (group: string, alias: string): string =>
    `(SELECT ${group} AS ${alias}, ${SUMS} FROM ${table} ${dialect.fullScanHint ?? ''} WHERE ${where} GROUP BY ${alias}) sums`;
  // The name is converted after the grouping, which takes MySQL twice as long with the conversion in it.
  const select = (from: string, ...more: string[]): Promise<SqlRow[]> =>
    sql.query(`SELECT ${dialect.selectText('handler_name')} AS name, sums.* FROM ${from} ORDER BY handler_name`, [
      ...values,
      ...more,
    ]);

  if (dialect.checksumFunction) {
    const checksum = `${dialect.checksumFunction}(handler_name)`;
    const names = `(SELECT DISTINCT handler_name FROM ${table} WHERE namespace = ?) handler_names`;
    const rows = await select(`${sums(checksum, 'name_sum')} JOIN ${names} ON ${checksum} = name_sum`, namespace);
    const namesCollide = new Set(rows.map((row) => Number(row.name_sum))).size < rows.length;
    if (!namesCollide) return rows.map(summaryOf);
  }
  return (await select(sums('handler_name', 'handler_name'))).map(summaryOf);
}

function summaryOf(row: SqlRow): HandlerSummary {
  return {
    handler: String(row.name),
    total: Number(row.n),
    active: Number(row.n_active),
    paused: Number(row.n_paused),
    failing: Number(row.n_failing),
    reads: Number(row.n_reads),
    refreshes: Number(row.n_runs),
    maxLagMs: Number(row.lag_ms),
  };
}
