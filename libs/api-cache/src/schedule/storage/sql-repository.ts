import type { DriverError, SqlValue } from '../../sql/dialects/dialect.js';
import { COUNT_PENDING } from '../../sql/pending-invalidations.js';
import type { SqlConnection } from '../../sql/sql-connection.js';
import { batches, placeholders } from '../../sql/statements.js';
import { groupBy } from '../../common/group-by.js';
import { sumByHandler } from './handler-sums.js';
import type { Page, RowFilter } from './row-filter.js';
import type { Control, HandlerSummary, RowChange, ScheduleRepository, SyncStatus } from './schedule-repository.js';
import { ROW_FORMAT } from './schedule-repository.js';
import { whereOf, datetime, fromSql, selection, toSql } from './sql-rows.js';
import type { Activity, HandlerFacts, NewRow, Runs, StoredRow } from './stored-row.js';
import { USE_FADES_MS, withFirstUse } from './stored-row.js';
import { COLUMNS, CONTROL_TABLE, SCHEDULE_TABLE } from './tables.js';

const SCHEDULES = SCHEDULE_TABLE.name;
const CONTROLS = CONTROL_TABLE.name;
const REPLACED = ['format_version', 'arguments', 'arguments_type', 'region', 'tags', 'changed_at_ms'];

/** Every replica locks rows in the same order, which keeps deadlocks rare. */
const byDigest = <T extends { digest: string }>(items: T[]): T[] =>
  items.toSorted((a, b) => (a.digest < b.digest ? -1 : 1));

/** Plain statements that every dialect can run, so that the app's data source needs no entity of ours. */
export class SqlRepository implements ScheduleRepository {
  readonly shared = true;

  constructor(
    private readonly sql: SqlConnection,
    private readonly namespace: string,
  ) {}

  get label(): string {
    return this.sql.locate().label;
  }

  get durable(): boolean {
    return this.sql.dialect.port !== undefined;
  }

  open(): Promise<void> {
    return this.sql.open();
  }

  close(): Promise<void> {
    return this.sql.close();
  }

  async syncStatus(): Promise<SyncStatus> {
    const [row] = await this.sql.query(
      `SELECT ${this.sql.dialect.now()} AS now_ms, COUNT(*) AS controls, SUM(id) AS control_ids,
        ${COUNT_PENDING} AS pending, (SELECT MAX(changed_at_ms) FROM ${SCHEDULES} WHERE namespace = ?) AS last_changed
        FROM ${CONTROLS} WHERE namespace = ?`,
      [this.namespace, this.namespace, this.namespace],
    );
    return {
      now: Number(row?.now_ms),
      controlsVersion: `${row?.controls} ${row?.control_ids}`,
      pendingInvalidations: Number(row?.pending),
      lastChangedAt: Number(row?.last_changed),
    };
  }

  async adopt({ handlerId, sourceCron, idleAfter }: HandlerFacts): Promise<void> {
    const [where, values] = this.where({ handlerId });
    await this.sql.query(
      `UPDATE ${SCHEDULES} SET source_cron = ?, idle_after_ms = ?, cron = CASE WHEN cron_overridden = 1 THEN cron ELSE ? END
        WHERE ${where} AND (source_cron <> ? OR idle_after_ms <> ? OR (cron_overridden = 0 AND cron <> ?))`,
      [sourceCron, idleAfter, sourceCron, ...values, sourceCron, idleAfter, sourceCron],
    );
  }

  async insert(rows: NewRow[]): Promise<void> {
    // PostgreSQL refuses a statement that would write one row twice.
    const latest = [...new Map(rows.map((row) => [row.digest, row])).values()];
    for (const batch of batches(byDigest(latest), (row) => row.arguments.length + row.tags.length)) {
      const full = batch.map(withFirstUse);
      const fields = Object.keys(full[0]!) as (keyof (typeof full)[number])[];
      await this.sql.query(
        `INSERT INTO ${SCHEDULES} (changed_at_ms, namespace, ${fields.map((field) => COLUMNS[field].name).join(', ')})
          VALUES ${full.map(() => `(${this.sql.dialect.now()}, ${placeholders(fields.length + 1)})`).join(', ')}
          ${this.sql.dialect.upsert(['namespace', 'key_digest'], REPLACED)}`,
        full.flatMap((row) => [this.namespace, ...fields.map((field) => toSql(field, row[field]))]),
      );
    }
  }

  async move(fromDigest: string, to: Pick<NewRow, 'digest' | 'arguments' | 'format'>): Promise<void> {
    const [where, values] = this.where({ digest: fromDigest });
    try {
      if ((await this.count({ digest: to.digest })) === 0) {
        return void (await this.sql.query(
          `UPDATE ${SCHEDULES} SET key_digest = ?, arguments = ?, format_version = ?, changed_at_ms = ${this.sql.dialect.now()} WHERE ${where}`,
          [to.digest, to.arguments, to.format, ...values],
        ));
      }
    } catch (error) {
      // Another replica has just recorded the new digest, or a later release has, in a format that is not counted.
      if (this.sql.dialect.errorKind(error as DriverError) !== 'duplicate') throw error;
    }
    await this.change({ digest: fromDigest }, { active: false });
  }

  saveActivity(items: Activity[]): Promise<void> {
    const later = (column: string, value: string): string =>
      `${column} = CASE WHEN ${value} > ${column} THEN ${value} ELSE ${column} END`;
    return this.updateEach(
      items,
      (item) => ({
        called: datetime(item.calledAt),
        active: datetime(item.activeAt),
        read_at: item.readAt,
        read_n: item.reads,
        tell: Number(item.share),
      }),
      // MySQL assigns from left to right, so `status` is read before it is written.
      `changed_at_ms = CASE WHEN v.tell = 1 OR (status = 0 AND v.read_n > 0) THEN ${this.sql.dialect.now()} ELSE changed_at_ms END,
        ${later('update_at', 'v.called')}, ${later('last_active_time', 'v.active')}, ${later('last_read_at_ms', 'v.read_at')},
        read_count = read_count + v.read_n, status = CASE WHEN v.read_n > 0 THEN 1 ELSE status END`,
    );
  }

  saveRuns(items: Runs[]): Promise<void> {
    return this.updateEach(
      items,
      (item) => ({
        run_at: item.runAt,
        run_ms: toSql('runMs', item.runMs),
        lag_ms: toSql('lagMs', item.lagMs),
        expires: toSql('expiresAt', item.expiresAt),
        failures: item.failures,
        message: item.error,
        runs: item.runs,
        ends: Number(item.deactivate),
        tell: Number(item.share),
      }),
      `changed_at_ms = CASE WHEN v.tell = 1 THEN ${this.sql.dialect.now()} ELSE changed_at_ms END, last_run_at_ms = v.run_at,
        last_duration_ms = v.run_ms, last_lag_ms = v.lag_ms, expires_at_ms = v.expires, failure_count = v.failures,
        last_error = v.message, run_count = run_count + v.runs, status = CASE WHEN v.ends = 1 THEN 0 ELSE status END`,
    );
  }

  async trim(handlerId: string, cap: number, now: number): Promise<string[]> {
    const excess = (await this.count({ handlerId })) - cap;
    if (excess <= 0) return [];
    const [where, values] = this.where({ handlerId });
    const use = `read_count * ${USE_FADES_MS}.0 / (${USE_FADES_MS} + ${this.sql.dialect.greatest('0', '? - last_read_at_ms')})`;
    // Skipping the best `cap`, rather than taking the worst `excess`, lets two replicas trim at once.
    const victims = await this.sql.query(
      `SELECT id, key_digest FROM ${SCHEDULES} WHERE ${where}
        ORDER BY status DESC, read_count > 1 DESC, ${use} DESC, id DESC LIMIT ? OFFSET ?`,
      [...values, now, excess, cap],
    );
    await this.sql.deleteRows(SCHEDULES, victims);
    return victims.map((row) => String(row.key_digest));
  }

  async change(filter: RowFilter, change: RowChange): Promise<number> {
    const matched = await this.count(filter);
    const [where, values] = this.where(filter);
    const update = (set: string, ...given: SqlValue[]): Promise<unknown> =>
      this.sql.query(`UPDATE ${SCHEDULES} SET ${set} WHERE ${where}`, [...given, ...values]);
    if ('active' in change) await update(`status = 0, changed_at_ms = ${this.sql.dialect.now()}`);
    else if ('paused' in change) await update('paused = ?', Number(change.paused));
    else if (change.cron === null) await update('cron = source_cron, cron_overridden = 0');
    else await update('cron = ?, cron_overridden = 1', change.cron);
    return matched;
  }

  async sweep(now: number, purgeAfter: number): Promise<{ deactivated: number; purged: number }> {
    const { sql, namespace } = this;
    const [inactive, inactiveValues] = this.where({ active: false });
    const old = await sql.query(
      `SELECT id FROM ${SCHEDULES} WHERE ${inactive} AND changed_at_ms <= ? AND update_at <= ?`,
      [...inactiveValues, now - purgeAfter, datetime(now - purgeAfter)],
    );
    await this.sql.deleteRows(SCHEDULES, old, 'AND status = 0');
    await sql.query(
      `DELETE FROM ${CONTROLS} WHERE namespace = ? AND schedule_id > 0
        AND NOT EXISTS (SELECT 1 FROM ${SCHEDULES} s WHERE s.id = ${CONTROLS}.schedule_id)`,
      [namespace],
    );

    let deactivated = 0;
    const [active, activeValues] = this.where({ active: true });
    const limits = await sql.query(`SELECT DISTINCT idle_after_ms FROM ${SCHEDULES} WHERE ${active}`, activeValues);
    for (const row of limits) {
      const idleAfter = Number(row.idle_after_ms);
      deactivated += await this.change({ active: true, idleAfter, idleSince: now - idleAfter }, { active: false });
    }
    return { deactivated, purged: old.length };
  }

  scan(filter: RowFilter, afterId: number, limit: number): Promise<StoredRow[]> {
    return this.select(filter, 'AND id > ? ORDER BY id LIMIT ?', [afterId, limit]);
  }

  changes({ changedAt, id }: Pick<StoredRow, 'changedAt' | 'id'>, limit: number): Promise<StoredRow[]> {
    const tail = 'AND changed_at_ms >= ? AND (changed_at_ms > ? OR id > ?) ORDER BY changed_at_ms, id LIMIT ?';
    return this.select({}, tail, [changedAt, changedAt, id, limit]);
  }

  /** Sorts and skips ids alone, since whole rows make the sort of a late page spill to disk. */
  async list(filter: RowFilter, { sort, descending, limit, offset }: Page): Promise<StoredRow[]> {
    const [where, values] = this.where(filter);
    const direction = descending ? 'DESC' : 'ASC';
    const order = `ORDER BY ${COLUMNS[sort].name} ${direction}, id ${direction}`;
    const rows = await this.sql.query(
      `SELECT ${selection(this.sql.dialect)} FROM ${SCHEDULES}
        JOIN (SELECT id AS page_id FROM ${this.tableFor(filter)} WHERE ${where} ${order} LIMIT ? OFFSET ?) page_ids
        ON id = page_id ${order}`,
      [...values, limit, offset],
    );
    return rows.map(fromSql);
  }

  async count(filter: RowFilter): Promise<number> {
    const [where, values] = this.where(filter);
    const [row] = await this.sql.query(`SELECT COUNT(*) AS n FROM ${this.tableFor(filter)} WHERE ${where}`, values);
    return Number(row?.n);
  }

  async activeCounts(): Promise<Map<string, number>> {
    const rows = await this.sql.query(
      `SELECT handler_id, COUNT(*) AS n FROM ${SCHEDULES} WHERE namespace = ? AND status = 1 GROUP BY handler_id`,
      [this.namespace],
    );
    return new Map(rows.map((row) => [String(row.handler_id), Number(row.n)]));
  }

  summarise(): Promise<HandlerSummary[]> {
    return sumByHandler(this.sql, this.namespace);
  }

  async controls(): Promise<Control[]> {
    const rows = await this.sql.query(
      `SELECT id, kind, target_type, ${this.sql.dialect.selectText('target')} AS target, value FROM ${CONTROLS}
        WHERE namespace = ? AND format_version = ${ROW_FORMAT} ORDER BY id`,
      [this.namespace],
    );
    return rows.map(({ id, target_type: targetType, ...rest }) => ({ ...rest, id: Number(id), targetType }) as Control);
  }

  async addControl({ kind, targetType, target, value }: Omit<Control, 'id'>): Promise<void> {
    await this.sql.query(
      `INSERT INTO ${CONTROLS} (format_version, namespace, kind, target_type, target, schedule_id, value) VALUES (${placeholders(7)})`,
      [ROW_FORMAT, this.namespace, kind, targetType, target, targetType === 'id' ? Number(target) : 0, value],
    );
    const controls = (await this.controls()).filter((control) => control.kind === kind);
    const same = (control: Control): boolean => control.targetType === targetType && control.target === target;
    const latest = controls.findLast(same)?.id ?? 0;
    const voided = controls.filter((control) => control.id < latest && (targetType === 'all' || same(control)));
    await this.sql.deleteRows(CONTROLS, voided);
  }

  private where(filter: RowFilter): [where: string, values: SqlValue[]] {
    return whereOf(this.sql.dialect, this.namespace, filter);
  }

  /** The table for a FROM, with the dialect's hint if no index narrows the filter down. */
  private tableFor({ id, ids, digest, digests, handlerId, handler }: RowFilter): string {
    const indexed = id ?? ids ?? digest ?? digests ?? handlerId ?? handler;
    return indexed === undefined ? `${SCHEDULES} ${this.sql.dialect.fullScanHint ?? ''}` : SCHEDULES;
  }

  private async select(filter: RowFilter, tail: string, tailValues: SqlValue[]): Promise<StoredRow[]> {
    const [where, values] = this.where(filter);
    const text = `SELECT ${selection(this.sql.dialect)} FROM ${SCHEDULES} WHERE ${where} ${tail}`;
    return (await this.sql.query(text, [...values, ...tailValues])).map(fromSql);
  }

  /** Updates many rows in one statement. In `set`, `v.name` stands for each row's own value of that name. */
  private async updateEach<T extends { digest: string }>(
    items: T[],
    valuesOf: (item: T) => Record<string, SqlValue>,
    set: string,
  ): Promise<void> {
    for (const batch of batches(byDigest(items))) {
      const rows = batch.map(valuesOf);
      const digests = batch.map(({ digest }) => digest);
      const values: SqlValue[] = [];
      const assignments = set.replace(/\bv\.(\w+)/g, (_, name: string) => {
        const digestsByValue = groupBy(digests, (_digest, at) => rows[at]?.[name]?.valueOf() ?? null);
        const isTime = rows[0]?.[name] instanceof Date;
        const typed = (value: string | number | null): SqlValue => (isTime ? new Date(value!) : value);
        // The commonest value needs no list of digests, and most values are the same for a whole batch.
        const [[usual] = [null], ...others] = [...digestsByValue].sort(([, a], [, b]) => b.length - a.length);
        values.push(...others.flatMap(([value, group]) => [...group, typed(value)]), typed(usual));
        const cases = others.map(([, group]) => `WHEN key_digest IN (${placeholders(group.length)}) THEN ?`);
        return cases.length > 0 ? `(CASE ${cases.join(' ')} ELSE ? END)` : '?';
      });
      await this.sql.query(
        `UPDATE ${SCHEDULES} SET ${assignments} WHERE namespace = ? AND key_digest IN (${placeholders(batch.length)})`,
        [...values, this.namespace, ...digests],
      );
    }
  }
}
