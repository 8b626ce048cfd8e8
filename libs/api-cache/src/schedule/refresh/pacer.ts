import type { EntryHead } from '../../cache/entry/entry-head.js';
import type { Clock } from '../../common/time.js';
import { DEFAULT_TTL, type Expiry, TTL_SLACK } from '../../options/handler-settings.js';
import type { Settings } from '../../options/settings.js';
import type { RefreshRequest, ScheduledCall } from '../calls/handler-calls.js';
import { coolsUntil, type Pace } from '../calls/pacing.js';
import type { Timetable } from '../calls/timetable.js';

/** An entry's note of its last tick is believed for this long, or a replica with a fast clock could block others. */
const SKEW_MS = 30_000;
/** A queue that is behind brings refreshes forward by at most this. */
export const MAX_LAG_MS = 60_000;

/** Decides when a scheduled call is due for a replay. */
export class Pacer {
  /** How long the latest tick's work waited in the queue. */
  lagMs = 0;

  constructor(
    private readonly clock: Clock,
    private readonly refresh: Settings['refresh'],
    private readonly share: { readonly takeoverMs: number },
  ) {}

  /** What to add to the default TTL, so that an entry lasts until its next refresh. */
  extraTtl(timetable: Timetable | undefined): number {
    if (!timetable) return 0;
    // The next tick itself covers clock changes, which the gaps leave out.
    const gap = Math.max(timetable.gaps.longest, this.untilNextTick(timetable));
    return Math.max(0, gap + Math.max(TTL_SLACK, 2 * this.refresh.timeout) - DEFAULT_TTL);
  }

  /** A first check from memory alone, which spares most calls a round trip to the store on each tick. */
  wantsTick(call: ScheduledCall, now: number, pace: Pace = call): boolean {
    return now >= call.retryAt && !this.isDormant(call, now) && (call.head === '' || this.hasRested(call, pace, now));
  }

  /** A time before which no tick wants the call unless it is read, even if its last chance comes `margin` sooner. */
  restsUntil(call: ScheduledCall, now: number, margin: number): number {
    if (call.head === '' || !call.handler.schedule.coolDown || call.rescheduled) return now;
    return coolsUntil(call, call.readAt, now, this.lead(call.timetable, call) + margin);
  }

  /** Whether the next idle sweep will retire the call. Its replays stop now, since the sweep may be a day away. */
  isDormant(call: ScheduledCall, now: number): boolean {
    const { coolDown, idleAfter } = call.handler.schedule;
    return coolDown && !call.rescheduled && now - call.readAt > Math.max(idleAfter, DEFAULT_TTL);
  }

  isDue(call: ScheduledCall, { tick, since }: RefreshRequest, head: EntryHead | undefined, expiry: Expiry): boolean {
    if (!head) return true;
    const now = this.clock.now();
    if (since !== undefined) return head.createdAt - head.took <= since + 1;
    if (tick !== undefined) {
      const done = head.tick >= tick && now - head.createdAt < SKEW_MS + (call.timetable?.gaps.shortest ?? 0);
      return !done && this.hasRested(call, head, now);
    }
    // After a missed tick or a change of cron, an entry may not last until the next tick when a new one would.
    const wait = this.untilNextTick(call.timetable);
    return head.expiresAt <= now + (expiry.elastic || (expiry.fixedTtl ?? 0) > wait ? wait : 0);
  }

  /** The most that may pass before the following tick gets its turn. */
  lead(timetable: Timetable | undefined, pace: Pace): number {
    // How long a runner's queue is cannot be seen from here.
    const lag = this.refresh.runner ? (pace.expiresAt - pace.createdAt) / 4 : this.lagMs;
    const takeover = Math.min(this.share.takeoverMs, (pace.expiresAt - pace.createdAt) / 2);
    return (
      Math.max(this.untilNextTick(timetable), timetable?.gaps.shortest ?? 0) + Math.min(lag, MAX_LAG_MS) + takeover
    );
  }

  private hasRested({ handler, timetable, rescheduled, readAt }: ScheduledCall, pace: Pace, now: number): boolean {
    if (!handler.schedule.coolDown || rescheduled || !timetable) return true;
    return now >= coolsUntil(pace, readAt, now, this.lead(timetable, pace));
  }

  private untilNextTick(timetable: Timetable | undefined): number {
    const now = this.clock.local();
    return timetable ? timetable.nextAfter(now) - now : 0;
  }
}
