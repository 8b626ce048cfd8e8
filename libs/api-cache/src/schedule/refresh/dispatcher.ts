import type { Settings } from '../../options/settings.js';
import { ignore, withTimeout } from '../../common/time.js';
import { type HandlerCalls, type RefreshRequest, type ReplayOutcome, ScheduledCall } from '../calls/handler-calls.js';
import type { Replayer } from './replayer.js';
import { type Work, WorkQueue } from './work-queue.js';

/** Background work other than a replay, such as a revalidation. */
export interface Task extends Work {
  run(): Promise<void>;
}

/** Merges two requests for the same call into one that satisfies both. */
function combine(older: RefreshRequest, newer: RefreshRequest): RefreshRequest {
  // Every request replays an outdated entry, so `'change'` only narrows one.
  if (older.reason === 'change' || newer.reason === 'change') return newer.reason === 'change' ? older : newer;
  if (older.urgent && !newer.urgent) return { ...older, tick: newer.tick ?? older.tick };
  const done = (outcome: ReplayOutcome): void => [older, newer].forEach((request) => request.done?.(outcome));
  return {
    tick: newer.tick ?? older.tick,
    since: newer.since ?? older.since,
    urgent: newer.urgent,
    reason: newer.reason ?? older.reason,
    queuedAt: newer.urgent ? newer.queuedAt : older.queuedAt,
    done: older.done || newer.done ? done : undefined,
  };
}

/** Queues calls for their replays, and sees to it that none is queued twice or overlaps itself. */
export class Dispatcher {
  /** Whether this replica alone is paused. */
  paused = false;
  readonly queue: WorkQueue<ScheduledCall | Task>;
  private stopped = false;

  constructor(
    private readonly refresh: Settings['refresh'],
    private readonly replayer: Replayer,
  ) {
    this.queue = new WorkQueue(refresh.concurrency, (work) =>
      work instanceof ScheduledCall ? this.take(work) : work.run(),
    );
  }

  /** Queues calls of one handler, except those still running a tick. Behind a warm-up, the request waits its turn. */
  offer(handlerCalls: HandlerCalls, calls: ScheduledCall[], request: RefreshRequest): void {
    if (this.paused || this.stopped) return;
    const fresh: ScheduledCall[] = [];
    for (const call of calls) {
      if (call.running?.tick !== undefined || call.overrunning) continue;
      if (!call.waiting && !call.running) fresh.push(call);
      call.waiting = call.waiting ? combine(call.waiting, request) : request;
    }
    this.queue.addRanked(handlerCalls, fresh, request.queuedAt);
  }

  /** Queues a call ahead of ticks. If it is running, it may have read old data, so it runs again afterwards. */
  demand(call: ScheduledCall, request: RefreshRequest): void {
    if (this.stopped) return request.done?.('skipped');
    call.waiting = call.waiting ? combine(call.waiting, request) : request;
    if (!call.running) this.queue.addUrgent(call);
  }

  /** Makes a replay here and now, for a runner that has its own queue and limit. */
  async perform(call: ScheduledCall, request: RefreshRequest): Promise<ReplayOutcome> {
    return this.allows(call, request) ? this.replayer.replay(call, request) : 'skipped';
  }

  async stop(graceMs: number): Promise<void> {
    this.stopped = true;
    for (const work of this.queue.stop()) if (work instanceof ScheduledCall) this.claim(work)?.done?.('skipped');
    await withTimeout(this.queue.settled(), graceMs, ignore);
  }

  /** A request with `since` comes from `ApiScheduleService.run()`, which works on paused calls too. */
  private allows(call: ScheduledCall, request: RefreshRequest): boolean {
    return !call.overrunning && (request.since !== undefined || (call.live && !this.paused));
  }

  private claim(call: ScheduledCall): RefreshRequest | undefined {
    const request = call.waiting;
    call.waiting = undefined;
    return request;
  }

  private async take(call: ScheduledCall): Promise<void> {
    // A call that became urgent while it waited is in the queue twice. The second time, it has no request left.
    const request = call.running ? undefined : this.claim(call);
    if (!request) return;
    call.running = request;
    let outcome: ReplayOutcome = 'skipped';
    try {
      if (this.allows(call, request)) outcome = await this.replayer.replay(call, request, this.refresh.runner);
    } finally {
      call.running = undefined;
      call.owner.wake(call);
      request.done?.(outcome);
      const next = this.claim(call);
      if (next) this.demand(call, next);
    }
  }
}
