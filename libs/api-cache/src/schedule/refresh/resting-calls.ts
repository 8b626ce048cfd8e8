import type { Backend } from '../../cache/coherence/backend.js';
import { digest } from '../../cache/keys/key-writer.js';
import { groupBy } from '../../common/group-by.js';
import type { HandlerCalls, ScheduledCall } from '../calls/handler-calls.js';
import type { CallTest, TickShare } from '../sharing/tick-share.js';
import { HandlerRest } from './handler-rest.js';
import { MAX_LAG_MS, type Pacer } from './pacer.js';
import type { Tick } from './tick-passes.js';
import { isInUse, type TrackedPacer } from './tracked-pacer.js';

/** Fewer calls than this are quicker to look at than to keep apart. */
const LEAST_CALLS = 100;
/** Ticks that are further apart than this cost little anyway. */
const LONGEST_GAP_MS = 30_000;
const SHORTEST_REST_MS = 10_000;
const DIGEST_LENGTH = digest('').length;

/**
 * Spares a tick the look at calls that cannot be due: unread ones that are far from their expiry, those that fall to a
 * peer, and those that are queued already. A read wakes one call. With `track`, so does a change of its key, and a
 * change of a table or a tag wakes all.
 */
export class RestingCalls {
  private readonly rests = new Map<HandlerCalls, HandlerRest>();
  private sequences: ReadonlyMap<Backend, number> = new Map();
  /** Whether no table or tag has changed since the previous tick. On a busy table, a rest would never pay off. */
  private calm = true;

  constructor(
    private readonly backends: readonly Backend[],
    private readonly pacer: Pacer,
    /** Only with `track`. */
    private readonly tracked: TrackedPacer | undefined,
    private readonly share: TickShare,
  ) {
    // Ahead of the takeover, which must find the calls that a peer has left.
    share.peers.events.prependListener('gain', () => this.rests.forEach((rest) => (rest.hasGained = true)));
  }

  /** Wakes the calls that the changes since the previous tick may concern. Each tick must begin with this. */
  catchUp(): void {
    if (!this.tracked) return;
    this.calm = true;
    for (const backend of this.backends) {
      const since = this.sequences.get(backend) ?? 0;
      // A late heartbeat wakes no call. If a change has gone unheard, the history is reset, and that wakes all.
      this.calm &&= backend.history.onlyKeysChangedAfter(since);
      if (this.calm && this.rests.size > 0) this.wakeKeys(backend.history.keysChangedAfter(since));
    }
    this.sequences = new Map(this.backends.map((backend) => [backend, backend.sequence]));
    for (const rest of this.rests.values()) {
      rest.isOver ||= !this.calm;
      if (!rest.isOver) rest.quietUpTo = this.sequences;
    }
  }

  /** The calls of a handler that this tick must look at, and how many it took to find them. */
  awake(owner: HandlerCalls, { firing, only }: Tick, now: number): { calls: Iterable<ScheduledCall>; looked: number } {
    const fires = owner.timetable !== undefined && firing.has(owner.timetable);
    const rest = this.current(owner) ?? (fires ? this.begin(owner) : undefined);
    if (!rest) return { calls: owner.byDigest.values(), looked: owner.byDigest.size };
    // A tick that is not shared, such as one fired by hand, leaves nothing to a peer.
    const isOwn: CallTest = (call) => !only || this.share.takes(call, now);
    rest.hasGained ||= !only;
    const looked = rest.wakeDue(now, isOwn) + rest.awake.size;
    if (fires) {
      const margin = MAX_LAG_MS + owner.timetable.gaps.longest + this.share.longestTakeoverMs;
      for (const call of rest.awake) {
        if (call.timetable !== owner.timetable || isInUse(call, now)) continue;
        // The dispatcher wakes a queued call after its turn.
        if (call.waiting?.tick !== undefined) rest.awake.delete(call);
        else if (!this.putToRest(call, rest, now, margin) && !isOwn(call)) rest.leaveToPeer(call);
      }
      rest.countSkips();
    }
    return { calls: rest.awake, looked };
  }

  private current(owner: HandlerCalls): HandlerRest | undefined {
    const rest = this.rests.get(owner);
    if (!rest || (!rest.isOver && rest.maySkip)) return rest;
    rest.end();
    this.rests.delete(owner);
    return undefined;
  }

  private begin(owner: HandlerCalls): HandlerRest | undefined {
    if (!this.calm || owner.byDigest.size < LEAST_CALLS || owner.timetable!.gaps.longest >= LONGEST_GAP_MS) return;
    const rest = new HandlerRest(owner, this.sequences);
    this.rests.set(owner, rest);
    return rest;
  }

  /** `margin` is the most that a queue which falls behind, or a peer that joins, can bring an entry's last chance forward. */
  private putToRest(call: ScheduledCall, rest: HandlerRest, now: number, margin: number): boolean {
    const until = (this.tracked ?? this.pacer).restsUntil(call, now, margin);
    if (until < now + SHORTEST_REST_MS) return false;
    rest.add(call, now, until, this.tracked?.skipsTicks(call, now) ?? false);
    return true;
  }

  private wakeKeys(keys: readonly string[]): void {
    const prefixes = [...this.rests.keys()].flatMap((owner) => [...owner.keyPrefixes].map((text) => ({ text, owner })));
    const byPrefix = groupBy(prefixes, ({ text }) => text);
    for (const key of keys) {
      for (const { owner } of byPrefix.get(key.slice(0, -DIGEST_LENGTH)) ?? []) {
        const call = owner.byDigest.get(key.slice(-DIGEST_LENGTH));
        if (call) owner.wake(call);
      }
    }
  }
}
