import { describeError, hasCode } from '../../common/api-cache-error.js';
import type { Engine } from '../../cache/engine.js';
import { parseHead } from '../../cache/entry/entry-head.js';
import type { RefreshResult } from '../../cache/operations/refresher.js';
import type { EntryDescriptor } from '../../cache/regions/entry-descriptor.js';
import { ignore, withTimeout } from '../../common/time.js';
import type { RefreshRequest, ReplayOutcome, ScheduledCall } from '../calls/handler-calls.js';
import { backOff } from '../calls/pacing.js';
import type { Recorder } from '../calls/recorder.js';
import type { RefreshRunner } from '../../contracts/refresh-runner.js';
import type { RecordedCall } from '../calls/replay-handler.js';
import type { WriteBehind } from '../calls/write-behind.js';
import type { Pacer } from './pacer.js';
import type { ReplayPlan, TrackedPacer } from './tracked-pacer.js';

/** Replays a scheduled call if it is due, and notes the outcome for its row. */
export class Replayer {
  constructor(
    private readonly parts: Pick<Engine, 'clock' | 'refresher' | 'regions' | 'reporter' | 'settings'>,
    private readonly pacer: Pacer,
    private readonly tracked: TrackedPacer,
    private readonly recorder: Recorder,
    private readonly writes: WriteBehind,
  ) {}

  /** With a `runner`, such as BullMQ, a due call is submitted to it rather than run here. Never rejects. */
  async replay(call: ScheduledCall, request: RefreshRequest, runner?: RefreshRunner): Promise<ReplayOutcome> {
    const { clock, refresher, regions, settings } = this.parts;
    const { handler } = call;
    // Checked before `open`, which may encrypt the arguments again and so cause a write.
    if (regions.get(call.region).mode === 'read-only' || !this.recorder.canOpen(call)) return 'skipped';
    const lagMs = Math.max(0, clock.now() - request.queuedAt);
    if (request.tick) this.pacer.lagMs = lagMs;
    let recorded: RecordedCall;
    let descriptor: EntryDescriptor;
    try {
      recorded = this.recorder.open(call);
      if (!call.upgraded) recorded = await this.upgrade(call, recorded);
      if (call.digest !== recorded.digest) return 'skipped';
      descriptor = handler.locate(recorded);
    } catch (error) {
      return this.settle(call, { outcome: 'dropped', head: '', took: 0, error }, lagMs);
    }
    const { mode, backend } = descriptor.region;
    const { tick, since, urgent: insist } = request;
    const unread = since === undefined && clock.now() - call.readAt > (descriptor.expiry.timeToIdle ?? Infinity);
    if (mode !== 'read-write' || !backend.up || unread) return 'skipped';
    const current = { tags: descriptor.tags, region: descriptor.region.name };
    this.recorder.amend(call, { ...recorded, ...current });

    const plan: ReplayPlan | undefined = descriptor.tracking
      ? await this.tracked.plan(call, request, descriptor).catch(ignore)
      : { occasion: { cause: 'tick' }, due: (head) => this.pacer.isDue(call, request, head, descriptor.expiry) };
    if (!plan) return 'skipped';
    if (runner) return this.handOver(call, request, descriptor, plan, runner);
    const load = (): ReturnType<typeof handler.replay> =>
      handler.replay(recorded, (learned) => this.recorder.rewrite(call, { ...learned, ...current }));
    const result = await refresher.refresh(descriptor, { ...plan, head: call.head, tick, insist, lagMs, load });
    const { replaced } = plan.occasion;
    if (result.outcome === 'refreshed' && tick !== undefined && replaced?.freshness?.state === 'current')
      void descriptor.tracking!.compare(replaced.entry, result.entry, tick);
    if ('running' in result && result.running) {
      // A handler that timed out cannot be stopped. It frees its place in the queue, but blocks its own next replay.
      call.overrunning = true;
      void withTimeout(result.running, settings.limits.loadTimeout, ignore).then(() => (call.overrunning = false));
    }
    return this.settle(call, result, lagMs);
  }

  private async upgrade(call: ScheduledCall, recorded: RecordedCall): Promise<RecordedCall> {
    const moved = await call.handler.upgrade(recorded);
    call.upgraded = true;
    if (moved && !call.obsolete) this.recorder.move(call, moved);
    return moved ?? recorded;
  }

  private async handOver(
    call: ScheduledCall,
    { tick, since, urgent, queuedAt }: RefreshRequest,
    descriptor: EntryDescriptor,
    { due: isDue, occasion: { cause, replaced } }: ReplayPlan,
    runner: RefreshRunner,
  ): Promise<ReplayOutcome> {
    const { digest } = call;
    try {
      const { due, head } = await this.parts.refresher.inspect(descriptor, isDue);
      call.see(parseHead(head));
      if (!due) return 'skipped';
      // The runner drops a job whose id it has already. An urgent one must run even so: the other may have old data.
      const id = urgent ? `${digest}-${queuedAt}` : digest;
      const job = { id, handlerId: call.handler.id, digest, tick, since, urgent, queuedAt };
      const reason = cause === 'change' || cause === 'echo' ? 'change' : 'check';
      await runner.submit(replaced ? { ...job, reason } : job);
      return 'queued';
    } catch (error) {
      this.parts.reporter.warnRarely('runner', `A replay could not be queued: ${describeError(error)}`);
      return 'skipped';
    }
  }

  private settle(call: ScheduledCall, result: RefreshResult, lagMs: number): ReplayOutcome {
    const failedBefore = call.failures > 0;
    call.see(parseHead(result.head));
    if (result.outcome === 'skipped') return 'skipped';
    const now = this.parts.clock.now();
    const ok = result.outcome === 'refreshed';
    const error = ok ? '' : describeError(result.error);
    const deactivate = result.outcome === 'dropped';
    call.runAt = now;
    call.failures = ok ? 0 : call.failures + 1;
    call.retryAt = ok ? 0 : now + backOff(call.failures, call.timetable?.gaps);
    if (deactivate) call.owner.remove(call);
    const { digest, runAt, expiresAt, failures } = call;
    const last = { runAt, runMs: result.took, lagMs, expiresAt, failures, error };
    this.writes.ran({ digest, ...last, runs: 1, deactivate, share: !ok || failedBefore });
    if (!ok) this.explain(call, result.error, deactivate);
    return result.outcome;
  }

  private explain({ handler }: ScheduledCall, error: unknown, dropped: boolean): void {
    const advice = hasCode(error, 'E_REPLAY_MISMATCH')
      ? 'Such calls are recomputed when they are requested instead.'
      : dropped
        ? 'The entry is dropped and the row is inactive until the next call.'
        : 'The entry stays until it expires, and retries back off.';
    const message = `A replay of ${handler.name} failed: ${describeError(error)} - ${advice} Each row keeps its last error.`;
    this.parts.reporter.warnOnce(`replay ${handler.id} ${dropped}`, message);
  }
}
