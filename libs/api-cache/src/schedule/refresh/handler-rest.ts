import type { TrackedHandler } from '../../cache/changes/tracked-handler.js';
import type { Backend } from '../../cache/coherence/backend.js';
import type { HandlerCalls, ScheduledCall } from '../calls/handler-calls.js';

/** Calls that wake at the same time. */
interface Group {
  readonly until: number;
  readonly tracking: TrackedHandler | undefined;
  /** Whether they would be due but for `track`, so that each tick counts as skipped. */
  readonly skips: boolean;
  readonly calls: Set<ScheduledCall>;
}

/** Rounds a time down by at most a quarter of the wait, so that any number of calls makes only a few dozen groups. */
function rounded(until: number, now: number): number {
  const step = 2 ** Math.floor(Math.log2((until - now) / 4));
  return until === Infinity ? until : Math.floor(until / step) * step;
}

/** The calls of one handler, split into those that each tick looks at and those that it leaves out. */
export class HandlerRest {
  readonly awake: Set<ScheduledCall>;
  /** Set by a change that may concern any of the calls. */
  isOver = false;
  /** Set when calls have passed from a peer to this replica. */
  hasGained = false;
  private groups: Group[] = [];
  private readonly ofPeers = new Set<ScheduledCall>();

  constructor(
    private readonly owner: HandlerCalls,
    /** No change up to these sequence numbers concerns a call that still rests. */
    public quietUpTo: ReadonlyMap<Backend, number>,
  ) {
    this.awake = owner.awake = new Set(owner.byDigest.values());
  }

  get maySkip(): boolean {
    return this.groups.every(({ tracking }) => tracking?.maySkip(false) ?? true);
  }

  add(call: ScheduledCall, now: number, latest: number, skips: boolean): void {
    const [until, tracking] = [rounded(latest, now), call.sighting?.tracking];
    let group = this.groups.find((each) => each.until === until && each.skips === skips && each.tracking === tracking);
    if (!group) this.groups.push((group = { until, tracking, skips, calls: new Set() }));
    this.move(call, group.calls);
  }

  leaveToPeer(call: ScheduledCall): void {
    this.move(call, this.ofPeers);
  }

  /** Wakes the calls whose time has come, and those of a peer that have become this replica's. Gives how many it saw. */
  wakeDue(now: number, isOwn: (call: ScheduledCall) => boolean): number {
    const looked = this.hasGained ? this.ofPeers.size : 0;
    if (this.hasGained) for (const call of this.ofPeers) if (isOwn(call)) this.owner.wake(call);
    this.hasGained = false;
    for (const { until, calls } of this.groups) if (until <= now) this.wakeQuiet(calls);
    this.groups = this.groups.filter(({ calls }) => calls.size > 0);
    return looked;
  }

  countSkips(): void {
    for (const { tracking, skips, calls } of this.groups) if (skips) tracking!.counts.skippedTicks += calls.size;
  }

  end(): void {
    this.owner.awake = undefined;
    for (const { calls } of this.groups) this.wakeQuiet(calls);
    for (const call of this.ofPeers) this.owner.wake(call);
  }

  /** The history may have forgotten the changes of the rest by now, and each call would then need a look at the store. */
  private wakeQuiet(calls: Set<ScheduledCall>): void {
    for (const call of calls) {
      call.sighting?.watch?.skipTo(this.quietUpTo);
      this.owner.wake(call);
    }
  }

  private move(call: ScheduledCall, to: Set<ScheduledCall>): void {
    this.awake.delete(call);
    call.restsAmong = to.add(call);
  }
}
