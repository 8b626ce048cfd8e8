import { EventEmitter } from 'node:events';
import type { SchedulerRegistry } from '@nestjs/schedule';
import { ApiCacheError } from '../common/api-cache-error.js';
import type { Engine } from '../cache/engine.js';
import type { EntryDescriptor } from '../cache/regions/entry-descriptor.js';
import { ignore } from '../common/time.js';
import { expressionsOf } from '../options/parsing/cron.js';
import { keyPrefixOf } from '../stores/redis/redis-clients.js';
import { HandlerCalls, type RefreshRequest, type ReplayOutcome, ScheduledCall } from './calls/handler-calls.js';
import { Controls } from './calls/controls.js';
import { DatabaseSync } from './calls/database-sync.js';
import { Dispatcher } from './refresh/dispatcher.js';
import { groupBy } from '../common/group-by.js';
import { sweepOnce } from './refresh/idle-sweep.js';
import { ChangeReplays } from './refresh/change-replays.js';
import { TrackedPacer } from './refresh/tracked-pacer.js';
import { Pacer } from './refresh/pacer.js';
import { Recorder } from './calls/recorder.js';
import type { RefreshJob } from '../contracts/refresh-runner.js';
import type { ReplayHandler } from './calls/replay-handler.js';
import { Replayer } from './refresh/replayer.js';
import { RestingCalls } from './refresh/resting-calls.js';
import { Revalidator } from './refresh/revalidator.js';
import { matcher, type RowFilter } from './storage/row-filter.js';
import type { ScheduleRepository } from './storage/schedule-repository.js';
import { peerGroup } from './sharing/peer-group.js';
import { Peers } from './sharing/peers.js';
import { type CallTest, TickShare } from './sharing/tick-share.js';
import { type Tick, TickPasses } from './refresh/tick-passes.js';
import { Ticker } from './refresh/ticker.js';
import { type Timetable, Timetables } from './calls/timetable.js';
import { WriteBehind } from './calls/write-behind.js';

/** What one replica asks of the schedulers of all. */
export interface Signal {
  /** Sync with the database first, for example because an operator has added a control. */
  sync?: boolean;
  /** Replay these calls: with `since` all that have not run since then, or else those whose entries are missing. */
  replay?: RowFilter;
  since?: number;
}

const SWEEP_JOB = 'api-cache:sweep';
/** A call that this replica learns of this soon after a `@CacheSync` may be one that it meant, and is replayed too. */
const LATE_CALLS_MS = 5000;

const jobName = (expression: string, zone: string | undefined): string =>
  `api-cache:${expression}${zone ? ` ${zone}` : ''}`;

/** Holds the scheduled calls of every handler, and turns ticks and signals into refresh requests for them. */
export class Scheduler {
  /** The calls of each handler, by its id. */
  readonly handlers = new Map<string, HandlerCalls>();
  readonly timetables = new Timetables();
  readonly controls = new Controls(this.timetables, (timetable) => this.follow(timetable));
  readonly enabled: boolean;
  readonly recorder: Recorder;
  readonly pacer: Pacer;
  readonly dispatcher: Dispatcher;
  readonly revalidator: Revalidator;
  readonly sync: DatabaseSync;
  readonly share: TickShare;
  /** Only with `track`. */
  readonly changeReplays?: ChangeReplays;
  private readonly tracked: TrackedPacer;
  private readonly passes: TickPasses;
  private group?: string;
  private readonly resting: RestingCalls;
  private manual = false;
  private readonly writes = new WriteBehind();
  private readonly events = new EventEmitter<{ paused: [boolean] }>();
  private readonly followed = new Set<Timetable>();
  private recent: { filter: RowFilter; until: number }[] = [];
  private ticker?: Ticker;
  private stopping?: Promise<void>;

  constructor(
    readonly engine: Engine,
    repository: ScheduleRepository,
  ) {
    const { background, clock, refresher, regions, reporter, settings } = engine;
    this.enabled = settings.refresh.enabled;
    this.recorder = new Recorder(regions, clock, this.controls, this.writes);
    const peers = new Peers(regions.main.backend, {
      group: () => (this.takesShare ? this.group : undefined),
      hasBacklog: () => this.dispatcher.queue.depth > 0,
    });
    this.share = new TickShare(peers, clock, settings.limits.lease);
    this.pacer = new Pacer(clock, settings.refresh, this.share);
    this.tracked = new TrackedPacer(engine, this.pacer);
    this.dispatcher = new Dispatcher(
      settings.refresh,
      new Replayer(engine, this.pacer, this.tracked, this.recorder, this.writes),
    );
    if (regions.tracker)
      this.changeReplays = new ChangeReplays(
        regions.inUse,
        clock,
        this.handlers,
        this.dispatcher,
        this.share,
        () => this.ticking,
      );
    this.resting = new RestingCalls(regions.inUse, this.pacer, regions.tracker && this.tracked, this.share);
    this.passes = new TickPasses(background, (owner, tick) => this.offerTick(owner, tick));
    this.revalidator = new Revalidator(clock, refresher, reporter, this.dispatcher);
    this.sync = new DatabaseSync(engine, repository, this.handlers, this.controls, this.writes, this.recorder);
    this.sync.events.on('controls', (controls) => {
      this.controls.replace(controls);
      this.warm(this.refollow());
    });
    this.sync.events.on('loaded', (calls) => this.warm(calls));
    this.sync.events.on('learned', (calls) => this.warm(calls.filter((call) => this.wasAskedFor(call))));
    for (const { events } of regions.backends) events.on('loss', () => this.warm(this.select({})));
    regions.main.backend.events.on('signal', (signal) => background.add(this.obey(signal as Signal)));
  }

  /** Whether ticks are running on this replica. */
  get ticking(): boolean {
    return this.ticker !== undefined && this.enabled;
  }

  /** Whether peers may leave calls to this replica: it replays, has read the rows and reaches every store. */
  private get takesShare(): boolean {
    const { dispatcher, engine, sync } = this;
    return this.ticking && !this.manual && !dispatcher.paused && sync.up && engine.regions.inUse.every(({ up }) => up);
  }

  register(handler: ReplayHandler): HandlerCalls {
    const { cron, timeZone } = handler.schedule;
    const timetable = cron ? this.timetables.get(cron, timeZone) : undefined;
    const { maxPerHandler } = this.engine.settings.refresh;
    const handlerCalls = new HandlerCalls(handler, timetable, maxPerHandler, (call) => this.writes.forget(call));
    this.handlers.set(handler.id, handlerCalls);
    if (timetable) this.follow(timetable);
    return handlerCalls;
  }

  /** For tests that call `tick` themselves: from now on the cron jobs do nothing. */
  useManualTicks(): void {
    this.manual = true;
    if (this.changeReplays) this.changeReplays.manual = true;
  }

  /** Starts the ticks. The app must have booted, since replays may begin at once. */
  async start(registry: SchedulerRegistry): Promise<void> {
    const { settings, reporter, background } = this.engine;
    const { refresh, idle, namespace, version } = settings;
    const ticker = (this.ticker = new Ticker(registry));
    expressionsOf(idle.sweepCron).forEach((expression, at) =>
      ticker.add(`${SWEEP_JOB}${at || ''}`, expression, undefined, (tick) =>
        this.manual ? undefined : background.add(sweepOnce(this.engine, this.sync, tick)),
      ),
    );
    this.refollow();
    this.joinPeers();
    await refresh.runner?.start({
      namespace,
      keyPrefix: settings.redis && keyPrefixOf(settings.redis),
      version,
      concurrency: refresh.concurrency,
      enabled: refresh.enabled,
      replay: (job) => this.work(job).catch(ignore),
      onPauseChange: (listener) => void this.events.on('paused', listener),
      warn: (message) => reporter.warnRarely('runner', message),
    });
    this.warm(this.select({}));
  }

  /** Replicas can share calls only if they have the same rows and entries. A custom store may be one replica's own. */
  private joinPeers(): void {
    const { regions, settings } = this.engine;
    const { durable, label } = this.sync.repository;
    if (!this.enabled || !durable || regions.inUse.some(({ fleet }) => !fleet)) return;
    this.group = peerGroup(settings, regions, label, this.handlers.values());
    this.share.peers.advertise();
  }

  /** Lets running replays finish within the grace period, and starts no more. */
  stop(): Promise<void> {
    return (this.stopping ??= this.windDown());
  }

  private async windDown(): Promise<void> {
    const { runner, shutdownGrace } = this.engine.settings.refresh;
    const { ticker } = this;
    this.ticker = undefined;
    ticker?.retain(() => false);
    if (this.group) this.share.peers.advertise();
    await Promise.all([this.dispatcher.stop(shutdownGrace), ticker && runner?.stop(shutdownGrace)]);
  }

  setPaused(paused: boolean): void {
    this.dispatcher.paused = paused;
    this.events.emit('paused', paused);
    if (this.group) this.share.peers.advertise();
    if (!paused) this.warm(this.select({}));
  }

  /** Offers every call that follows a timetable for which `fires` is true, or `only` some of them. */
  tick(tick: number, fires: (timetable: Timetable) => boolean, only?: CallTest): void {
    if (!this.ticking || this.dispatcher.paused) return;
    this.resting.catchUp();
    const firing = new Set([...this.followed].filter(fires));
    this.passes.begin(fires, { tick, firing, only }, this.handlers.values());
  }

  /** Gives the number of calls that it looked at. */
  private offerTick(owner: HandlerCalls, fired: Tick): number {
    const { tick, firing, only } = fired;
    if (!this.ticking || this.dispatcher.paused) return 0;
    const now = this.engine.clock.now();
    const request: RefreshRequest = { tick, queuedAt: now };
    const awake = this.resting.awake(owner, fired, now);
    const calls: ScheduledCall[] = [];
    for (const call of awake.calls) {
      const ticks = call.active && !call.paused && call.timetable && firing.has(call.timetable);
      if (ticks && (!only || only(call))) calls.push(call);
    }
    const { due, checks } = this.changeReplays
      ? this.tracked.select(calls, tick, now)
      : { due: calls.filter((call) => this.pacer.wantsTick(call, now)), checks: [] };
    this.dispatcher.offer(owner, due, request);
    if (checks.length > 0) this.dispatcher.offer(owner, checks, { ...request, reason: 'check' });
    return Math.max(awake.looked, this.dispatcher.queue.depthOf(owner));
  }

  /** The active calls in memory that match. */
  select(filter: RowFilter): ScheduledCall[] {
    const matches = matcher({ ...filter, active: true });
    return [...this.handlers.values()].flatMap((handlerCalls) => [...handlerCalls.byDigest.values()].filter(matches));
  }

  /** The active calls that match. A filter with an id also finds an inactive call. */
  async runnable(filter: RowFilter): Promise<ScheduledCall[]> {
    const calls = this.select(filter);
    const inactive = calls.length === 0 && filter.id ? await this.fetch(filter) : undefined;
    return inactive ? [inactive] : calls;
  }

  /** How many calls `runnable` finds on a replica that replays. One that does not has to ask the database. */
  async countRunnable(filter: RowFilter): Promise<number> {
    const { length } = await this.runnable(filter);
    if (this.enabled || filter.id) return length;
    return this.sync.repository.count({ ...filter, active: true }).catch(() => length);
  }

  /** Reads one call from the database, if this replica has its handler. */
  private async fetch(filter: RowFilter): Promise<ScheduledCall | undefined> {
    const [stored] = await this.sync.query((repository) => repository.scan(filter, 0, 1));
    const handlerCalls = stored && this.handlers.get(stored.handlerId);
    if (!handlerCalls) return undefined;
    return (handlerCalls.byDigest.get(stored.digest) ?? new ScheduledCall(handlerCalls, stored.digest)).fill(stored);
  }

  async locate(id: number): Promise<EntryDescriptor> {
    const [call] = await this.runnable({ id });
    if (call) return call.handler.locate(this.recorder.open(call));
    const fix = 'ApiScheduleService.list() gives the ids.';
    throw new ApiCacheError('E_INVALID_ARGUMENT', `No recorded call of this app has the id ${id}. ${fix}`);
  }

  /** Replays calls whatever their state, within the concurrency limit. */
  force(calls: ScheduledCall[], since: number): Promise<ReplayOutcome[]> {
    const request = { since, urgent: true, queuedAt: this.engine.clock.now() };
    return Promise.all(
      calls.map((call) => new Promise<ReplayOutcome>((done) => this.dispatcher.demand(call, { ...request, done }))),
    );
  }

  /** Tells every replica, this one included. Resolves to whether there was a way to reach the others. */
  async signal(signal: Signal): Promise<boolean> {
    const { backend } = this.engine.regions.main;
    return backend.announce({ signal }, false).then(
      () => backend.fleet !== undefined,
      () => false,
    );
  }

  private async obey({ sync, replay, since }: Signal): Promise<void> {
    if (sync) await this.sync.cycle().catch(ignore);
    if (!replay || !this.ticking || this.dispatcher.paused) return;
    if (since !== undefined) return void (await this.force(await this.runnable(replay), since));
    const queuedAt = this.engine.clock.now();
    this.recent = this.recent.filter(({ until }) => until > queuedAt).slice(-100);
    this.recent.push({ filter: replay, until: queuedAt + LATE_CALLS_MS });
    for (const call of this.select(replay)) {
      // What this replica remembers of the head is from before the eviction.
      call.see(undefined);
      if (call.live) this.dispatcher.demand(call, { urgent: true, queuedAt });
    }
  }

  private wasAskedFor(call: ScheduledCall): boolean {
    return this.recent.some(({ filter, until }) => until > this.engine.clock.now() && matcher(filter)(call));
  }

  /** Computes the entries that are missing, or would be before their next tick. */
  private warm(calls: ScheduledCall[]): void {
    if (!this.ticking) return;
    const request = { queuedAt: this.engine.clock.now() };
    const wanted = calls.filter((call) => call.live && !this.pacer.isDormant(call, request.queuedAt));
    for (const call of wanted) call.see(undefined);
    for (const [owner, cold] of groupBy(wanted, (call) => call.owner)) this.dispatcher.offer(owner, cold, request);
  }

  private async work({ handlerId, digest, ...request }: RefreshJob): Promise<void> {
    const handlerCalls = this.handlers.get(handlerId);
    const known = handlerCalls?.byDigest.get(digest);
    const call = known?.active ? known : handlerCalls && (await this.fetch({ digest }));
    if (call) await this.dispatcher.perform(call, request);
  }

  /** Applies the controls to every call and updates the cron jobs. Returns the calls whose pause or cron changed. */
  private refollow(): ScheduledCall[] {
    const changed: ScheduledCall[] = [];
    this.followed.clear();
    for (const handlerCalls of this.handlers.values()) {
      if (handlerCalls.timetable) this.follow(handlerCalls.timetable);
      for (const call of handlerCalls.byDigest.values()) {
        const { paused, rescheduled, timetable } = call;
        this.controls.apply(call);
        if (call.paused === paused && call.rescheduled === rescheduled && call.timetable === timetable) continue;
        handlerCalls.wake(call);
        changed.push(call);
      }
    }
    const names = [...this.followed].flatMap(({ expressions, zone }) => expressions.map((each) => jobName(each, zone)));
    this.ticker?.retain((name) => name.startsWith(SWEEP_JOB) || names.includes(name));
    return changed;
  }

  private follow(timetable: Timetable): void {
    if (this.followed.has(timetable)) return;
    this.followed.add(timetable);
    const { expressions, zone } = timetable;
    for (const expression of this.ticking ? expressions : []) {
      const fires = (other: Timetable): boolean => other.zone === zone && other.expressions.includes(expression);
      const job = jobName(expression, zone);
      this.ticker?.add(job, expression, zone, (tick, byHand) => {
        if (this.manual) return;
        // No peer fires with a job that is fired by hand.
        if (byHand) this.tick(tick, fires);
        else this.share.tick(job, tick, (only) => this.tick(tick, fires, only));
      });
    }
  }
}
