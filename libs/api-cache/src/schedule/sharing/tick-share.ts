import type { EntryHead } from '../../cache/entry/entry-head.js';
import type { Clock } from '../../common/time.js';
import type { ScheduledCall } from '../calls/handler-calls.js';
import { REST_FACTOR } from '../calls/pacing.js';
import type { Allotment } from './allotment.js';
import type { Peers } from './peers.js';

/** How long a new row may take to reach every peer. */
const SPREAD_MS = 3000;
/** Time to notice that a peer is gone, beside the time for its leases to run out. */
const NOTICE_MS = 5000;
/** A tick this old is finished everywhere, unless a peer is behind. */
const TICK_OPEN_MS = 30_000;

export type CallTest = (call: ScheduledCall) => boolean;
/** Offers one tick to those of its calls that pass the test. */
export type Offer = (only?: CallTest) => void;

/**
 * Limits each tick to this replica's share of the calls, and repeats it for the calls that a peer leaves behind. The
 * shares only save commands: where two replicas offer the same call, its lease still lets one of them run it.
 */
export class TickShare {
  /** The latest tick of each cron job. */
  private readonly open = new Map<string, { tick: number; firedAt: number; offer: Offer }>();
  /** Takeovers to repeat, once the leases that a dead peer held have run out. */
  private repeats: { before: Allotment; at: number }[] = [];
  private readonly overdue = new WeakSet<ScheduledCall>();

  constructor(
    readonly peers: Peers,
    private readonly clock: Clock,
    private readonly leaseMs: number,
  ) {
    peers.events.on('gain', (before) => {
      this.takeOver(before);
      this.repeats.push({ before, at: performance.now() + leaseMs });
    });
    peers.events.on('heartbeat', () => this.review());
  }

  /** How much earlier an entry must be refreshed, so that it outlasts the loss of the peer that it falls to. */
  get takeoverMs(): number {
    return this.peers.allotment ? this.longestTakeoverMs : 0;
  }

  get longestTakeoverMs(): number {
    return NOTICE_MS + this.leaseMs;
  }

  /** Whether the call falls to this replica. */
  has({ digest }: ScheduledCall): boolean {
    return this.peers.allotment?.has(digest) ?? true;
  }

  /** Whether a tick on this replica offers the call: it falls to it, or its peer may not know that it is needed. */
  takes(call: ScheduledCall, now: number): boolean {
    return this.has(call) || call.id === 0 || call.describedAt > now - SPREAD_MS || this.overdue.has(call);
  }

  tick(job: string, tick: number, offer: Offer): void {
    this.open.set(job, { tick, firedAt: performance.now(), offer });
    if (!this.peers.allotment) return offer();
    const now = this.clock.now();
    offer((call) => this.overdue.delete(call) || this.takes(call, now));
  }

  /**
   * Takes a call for the next tick if its entry has missed two. The peer that it falls to may not have heard that it is
   * being read again, or may have had no room for it.
   */
  noteServed(call: ScheduledCall, { createdAt, took }: EntryHead, now: number): void {
    const gap = call.timetable?.gaps.longest ?? Infinity;
    if (now - createdAt <= 2 * gap + REST_FACTOR * took) return;
    this.overdue.add(call);
    call.owner.wake(call);
  }

  private takeOver(before: Allotment): void {
    const isGained: CallTest = (call) => !before.has(call.digest) && this.has(call);
    for (const { tick, offer } of this.open.values()) offer((call) => call.createdAt < tick && isGained(call));
  }

  private review(): void {
    const now = performance.now();
    for (const { before, at } of this.repeats) if (at <= now) this.takeOver(before);
    this.repeats = this.repeats.filter(({ at }) => at > now);
    if (this.repeats.length > 0 || this.peers.anyBehind) return;
    for (const [job, { firedAt }] of this.open) if (now - firedAt > TICK_OPEN_MS) this.open.delete(job);
  }
}
