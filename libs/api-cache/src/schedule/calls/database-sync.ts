import { EventEmitter } from 'node:events';
import { ApiCacheError, describeError } from '../../common/api-cache-error.js';
import type { Engine } from '../../cache/engine.js';
import { deferred, ignore, withTimeout } from '../../common/time.js';
import { SettingsFault } from '../../sql/settings-fault.js';
import type { HandlerCalls, ScheduledCall } from './handler-calls.js';
import type { Controls } from './controls.js';
import { backOff } from './pacing.js';
import type { Recorder } from './recorder.js';
import { ServedCalls } from './served-calls.js';
import type { RowFilter } from '../storage/row-filter.js';
import type { Control, ScheduleRepository } from '../storage/schedule-repository.js';
import type { StoredRow } from '../storage/stored-row.js';
import type { WriteBehind } from './write-behind.js';

const CYCLE_MS = 1000;
/** A statement takes its timestamp before it commits, so each look goes back this far. */
const OVERLAP_MS = 2000;
/** How often the counts are compared, which finds deleted rows and changes made by hand. */
const RECOUNT_MS = 15_000;
const LOGIN_RETRY_MS = 10_000;
const PAGE = 500;
/** A cycle with more rows than this takes too long for a view to wait for. */
const BUSY_ROWS = 1000;
const BUSY_CHECK_MS = 20;
const BOOT_WAIT_MS = 2000;
const SHUTDOWN_WAIT_MS = 2000;

/** Once a second, writes this replica's notes to the repository and reads what other replicas have changed. */
export class DatabaseSync {
  /** `loaded` and `learned` give calls that are new here: from a full load, as after a restart, or from a poll. */
  readonly events = new EventEmitter<{
    controls: [Control[]];
    loaded: [ScheduledCall[]];
    learned: [ScheduledCall[]];
  }>();
  up = false;
  /** The kinds of failure that have been logged since the database last worked. */
  private readonly reported = new Set<string>();
  private retryAt = 0;
  private opened = false;
  private timer?: NodeJS.Timeout;
  private current: Promise<unknown> = Promise.resolve();
  private queued?: Promise<void>;
  private controlsVersion = '';
  private cursor?: number;
  private recountAt = 0;
  /** How many rows the running cycle has read. */
  private rowsRead = 0;
  private readonly ready = deferred();
  /** Set on a replica that replays nothing. */
  private readonly served?: ServedCalls;

  constructor(
    private readonly parts: Pick<Engine, 'clock' | 'invalidator' | 'regions' | 'reporter' | 'settings'>,
    readonly repository: ScheduleRepository,
    private readonly handlers: ReadonlyMap<string, HandlerCalls>,
    private readonly controls: Controls,
    private readonly writes: WriteBehind,
    private readonly recorder: Pick<Recorder, 'reconcile'>,
  ) {
    if (!parts.settings.refresh.enabled) this.served = new ServedCalls(repository, controls, writes);
  }

  /** Waits a moment for the connection and the tables, and not for the rows. Never rejects. */
  async start(): Promise<void> {
    this.timer = setInterval(() => {
      if (performance.now() >= this.retryAt) this.cycle().catch(ignore);
    }, CYCLE_MS).unref();
    this.cycle().catch(ignore);
    await withTimeout(this.ready.promise, BOOT_WAIT_MS, ignore);
  }

  /** Resolves after a cycle that began after the call. Cycles never overlap. */
  cycle(): Promise<void> {
    return (this.queued ??= this.inTurn(async () => {
      this.queued = undefined;
      if (this.timer) await this.exchange();
    }));
  }

  /** Runs an operator's query. It syncs first, so that the query finds a call that was made a moment ago. */
  query<T>(work: (repository: ScheduleRepository) => Promise<T>): Promise<T> {
    return this.after(this.cycle(), work);
  }

  /** As `query`, for one that only shows rows. It does not wait for a large sync, such as the load after a boot. */
  view<T>(work: (repository: ScheduleRepository) => Promise<T>): Promise<T> {
    const patience = (): number => (this.rowsRead + this.writes.size > BUSY_ROWS ? 0 : BUSY_CHECK_MS);
    return this.after(withTimeout(this.cycle(), BUSY_CHECK_MS, ignore, patience), work);
  }

  private async after<T>(sync: Promise<void>, work: (repository: ScheduleRepository) => Promise<T>): Promise<T> {
    try {
      // A database that is full or read-only can still answer.
      await sync.catch(ignore);
      return await work(this.repository);
    } catch (cause) {
      if (cause instanceof ApiCacheError) throw cause;
      const message = `${this.repository.label} failed: ${describeError(cause)}`;
      throw new ApiCacheError('E_DATABASE_UNAVAILABLE', message, { cause });
    }
  }

  /** For a shutdown: writes what is still unwritten, within a deadline. Never rejects. */
  async flush(): Promise<void> {
    if (!this.timer || (this.writes.empty && this.parts.invalidator.pendingCount === 0)) return;
    const write = async (): Promise<void> => {
      if (!this.opened) await this.repository.open();
      await this.write();
    };
    await withTimeout(this.inTurn(write).catch(ignore), SHUTDOWN_WAIT_MS, ignore);
  }

  async close(): Promise<void> {
    await this.flush();
    clearInterval(this.timer);
    this.timer = undefined;
    await this.repository.close();
  }

  private absorbAll(page: StoredRow[]): ScheduledCall[] {
    this.rowsRead += page.length;
    return page.flatMap((stored) => this.absorb(stored) ?? []);
  }

  /** Updates memory from a row: adds its call, or removes an inactive one. Returns the call if it is newly active. */
  private absorb(stored: StoredRow): ScheduledCall | undefined {
    const handlerCalls = this.handlers.get(stored.handlerId);
    if (!handlerCalls) return undefined;
    const known = handlerCalls.byDigest.get(stored.digest);
    if (this.served?.admits(stored) === false && !known) return undefined;
    if (!stored.active) {
      if (known?.active && !this.writes.holds(known)) handlerCalls.remove(known);
      return undefined;
    }
    const call = known ?? handlerCalls.admit(stored.digest, stored.readCount, this.parts.clock.now());
    if (!call) return undefined;
    const learned = !call.active;
    if (learned || !this.writes.holds(call)) call.fill(stored);
    call.id = stored.id;
    handlerCalls.activate(call);
    call.readAt = Math.max(call.readAt, stored.readAt);
    handlerCalls.count(call, Math.max(call.reads, stored.readCount));
    this.controls.apply(call);
    // Another replica's failures count here too, or each would start its own back-off.
    const retryAt = stored.failures > 0 ? stored.runAt + backOff(stored.failures, call.timetable?.gaps) : 0;
    if (stored.runAt > call.runAt) Object.assign(call, { failures: stored.failures, retryAt, runAt: stored.runAt });
    return learned ? call : undefined;
  }

  private inTurn(work: () => Promise<void>): Promise<void> {
    const turn = this.current.then(work);
    this.current = turn.catch(ignore);
    return turn;
  }

  private async write(): Promise<void> {
    await this.parts.invalidator.saveUnsaved();
    const { served } = this;
    await this.writes.flush(this.repository, this.parts.clock.now(), served && ((calls) => this.lookUp(served, calls)));
  }

  private async lookUp(served: ServedCalls, calls: ScheduledCall[]): Promise<ScheduledCall[]> {
    const rows = await served.rowsOf(calls);
    // A call that was recorded again meanwhile has been computed here, and that recording is the better one.
    const found = calls.filter((call) => rows.has(call.digest) && !this.writes.adds(call));
    for (const call of found) {
      this.recorder.reconcile(call, rows.get(call.digest)!);
      this.absorb(rows.get(call.digest)!);
    }
    return found;
  }

  private async readControls(): Promise<void> {
    this.events.emit('controls', await this.repository.controls());
    if (this.served) this.absorbAll(await this.served.controlledRows());
  }

  private async exchange(): Promise<void> {
    const { repository, parts } = this;
    try {
      if (!this.opened) await repository.open().finally(() => this.ready.resolve());
      this.opened = true;
      const { now, controlsVersion, pendingInvalidations, lastChangedAt } = await repository.syncStatus();
      if (controlsVersion !== this.controlsVersion) await this.readControls();
      this.controlsVersion = controlsVersion;
      if (pendingInvalidations > 0) {
        for (const backend of parts.regions.backends)
          if (backend.up) await parts.invalidator.catchUp(backend).catch(ignore);
      }
      const writesRows = !this.writes.empty;
      await this.write();
      if (this.handlers.size > 0) await this.read(writesRows ? Infinity : lastChangedAt);
      this.cursor = now - OVERLAP_MS;
      if (this.reported.size > 0) this.report(true, 'has recovered. What was held back is written.');
      this.reported.clear();
      this.retryAt = 0;
      this.up = true;
    } catch (error) {
      this.opened = false;
      this.recountAt = 0;
      if (this.timer) this.failed(error);
      throw error;
    } finally {
      this.rowsRead = 0;
    }
  }

  private failed(error: unknown): void {
    const fault = error instanceof SettingsFault ? error : undefined;
    this.up = false;
    if (fault?.refusesLogin) this.retryAt = performance.now() + LOGIN_RETRY_MS;
    const kind = fault?.kind ?? 'outage';
    if (this.reported.has(kind)) return;
    this.reported.add(kind);
    const what = fault?.detail ?? `is out of reach (${describeError(error)}).`;
    this.report(false, `${what} Caching and known schedules go on, and new rows are held back until it works.`);
  }

  private report(up: boolean, what: string): void {
    this.parts.reporter.connection('database', up, `The schedule database, ${this.repository.label}, ${what}`);
  }

  private async read(lastChangedAt: number): Promise<void> {
    if (this.cursor === undefined) return this.resume();
    if (lastChangedAt >= this.cursor) await this.follow(this.cursor);
    if (this.repository.shared && performance.now() >= this.recountAt) await this.recount(this.cursor);
  }

  private async resume(): Promise<void> {
    if (!this.served) await this.load({ active: true });
    if (this.parts.settings.mode !== 'read-only')
      for (const { facts } of this.handlers.values()) await this.repository.adopt(facts);
    this.recountAt = performance.now() + RECOUNT_MS;
  }

  private async load(filter: RowFilter): Promise<Set<string>> {
    const seen = new Set<string>();
    for (let afterId = 0; this.timer;) {
      const page = await this.repository.scan(filter, afterId, PAGE);
      if (filter.handlerId) for (const { digest } of page) seen.add(digest);
      this.events.emit('loaded', this.absorbAll(page));
      if (page.length < PAGE) break;
      afterId = page.at(-1)!.id;
      // A big table takes seconds to load, and new calls must not wait for that.
      await this.write();
    }
    return seen;
  }

  private async follow(changedAt: number): Promise<void> {
    for (let after = { changedAt, id: 0 }; this.timer;) {
      const page = await this.repository.changes(after, PAGE);
      this.events.emit('learned', this.absorbAll(page));
      if (page.length < PAGE) break;
      after = page.at(-1)!;
    }
  }

  private async recount(cursor: number): Promise<void> {
    const counts = await this.repository.activeCounts();
    if (this.served) await this.served.recount(this.handlers, counts);
    else for (const handlerCalls of await this.miscounted(counts, cursor)) await this.reload(handlerCalls);
    this.recountAt = performance.now() + RECOUNT_MS;
  }

  /** Peers insert rows all the time, so more rows than calls prove nothing until the newest rows have been read. */
  private async miscounted(counts: Map<string, number>, cursor: number): Promise<HandlerCalls[]> {
    const rowsOf = ({ handler, cap }: HandlerCalls): number => Math.min(counts.get(handler.id) ?? 0, cap);
    const all = [...this.handlers.values()];
    const unwritten = this.writes.unwrittenCounts();
    const lostRows = all.filter((each) => rowsOf(each) < each.activeCount - (unwritten.get(each) ?? 0));
    const lacksCalls = (each: HandlerCalls): boolean => rowsOf(each) > each.activeCount;
    if (all.some(lacksCalls)) await this.follow(cursor);
    return [...new Set([...lostRows, ...all.filter(lacksCalls)])];
  }

  private async reload(handlerCalls: HandlerCalls): Promise<void> {
    const written = [...handlerCalls.byDigest.values()].filter((call) => call.active && !this.writes.adds(call));
    const seen = await this.load({ handlerId: handlerCalls.handler.id, active: true });
    for (const call of written) if (!seen.has(call.digest) && !this.writes.adds(call)) handlerCalls.remove(call);
  }
}
