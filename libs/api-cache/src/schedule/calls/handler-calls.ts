import { LRUCache } from 'lru-cache';
import type { EntryHead } from '../../cache/entry/entry-head.js';
import type { DependencyWatch } from '../../cache/changes/dependency-watch.js';
import type { TrackedHandler } from '../../cache/changes/tracked-handler.js';
import type { RefreshJob } from '../../contracts/refresh-runner.js';
import type { Pace } from './pacing.js';
import type { ReplayHandler } from './replay-handler.js';
import { ROW_FORMAT } from '../storage/schedule-repository.js';
import { type HandlerFacts, type StoredRow, useOf } from '../storage/stored-row.js';
import type { Timetable } from './timetable.js';

export type ReplayOutcome = 'refreshed' | 'skipped' | 'dropped' | 'failed' | 'queued';

/** Why a call is queued. With neither `tick` nor `since`, it runs only if its entry is missing or expires soon. */
export interface RefreshRequest {
  readonly tick?: number;
  /** Run unless the entry's computation began after this time. */
  readonly since?: number;
  /** Goes ahead of ticks, and is not dropped because the call is running. */
  readonly urgent?: boolean;
  readonly reason?: RefreshJob['reason'];
  readonly queuedAt: number;
  readonly done?: (outcome: ReplayOutcome) => void;
}

/** With `track`: what this replica found when it last looked at a call's entry. `expiresAt` leaves out any prolonging. */
export interface Sighting extends Pace {
  readonly tracking: TrackedHandler;
  /** The entry's head, or `''` if there was none. */
  readonly head: string;
  readonly content: string;
  /** Only if the entry was current. It stays quiet until the entry or something that it read changes. */
  readonly watch?: DependencyWatch;
  /** Whether nothing but a change can alter the entry's answer. */
  readonly steady: boolean;
  /** Whether the entry may live past its TTL. */
  readonly elastic: boolean;
  /** Whether the entry was built from no other, and its key ends in the call's digest. */
  readonly standalone?: boolean;
  /** The earliest time at which a change may replay the call. */
  changeAt: number;
}

/** A recorded call as this replica holds it. */
export class ScheduledCall implements Pace {
  /** The id of its row, or 0 until this replica has read the row back. */
  id = 0;
  /** False while only hidden browser tabs have made this call here, unless the database has its row as active. */
  active = false;
  /** True unless it is among its owner's calls. */
  obsolete = true;
  /** As stored, so encrypted where that is on. */
  arguments = '';
  format = ROW_FORMAT;
  region = '';
  tags = '';
  paused = false;
  timetable?: Timetable = undefined;
  /** Whether the timetable comes from an operator's control rather than from the decorator. */
  rescheduled = false;
  /** When a live call on this replica was last compared with `arguments`. */
  describedAt = 0;
  /** Whether its key is known to be the one that this release gives its call. */
  upgraded = false;
  reads = 0;
  readAt = 0;
  /** When the other replicas were last told of a read. */
  sharedAt = 0;
  /** The entry's head as last seen, and its times. */
  head = '';
  createdAt = 0;
  expiresAt = 0;
  took = 0;
  runAt = 0;
  failures = 0;
  retryAt = 0;
  sighting?: Sighting = undefined;
  waiting?: RefreshRequest = undefined;
  running?: RefreshRequest = undefined;
  /** Whether a replay that timed out is still going. */
  overrunning = false;
  /** While ticks leave it out: the calls that will wake with it. */
  restsAmong?: Set<ScheduledCall> = undefined;

  constructor(
    readonly owner: HandlerCalls,
    public digest: string,
  ) {}

  get handler(): ReplayHandler {
    return this.owner.handler;
  }

  get handlerName(): string {
    return this.handler.name;
  }

  /** Whether ticks should consider it. */
  get live(): boolean {
    return this.active && !this.paused && !this.obsolete;
  }

  fill({ id, format, arguments: stored, region, tags }: StoredRow): this {
    // A new row is read several times, and each copy of its text would last until a full garbage collection.
    if (stored !== this.arguments) this.arguments = stored;
    return Object.assign(this, { id, format, region, tags });
  }

  see(head: EntryHead | undefined): void {
    this.head = head?.line ?? '';
    this.createdAt = head?.createdAt ?? 0;
    this.expiresAt = head?.expiresAt ?? 0;
    this.took = head?.took ?? 0;
    this.owner.wake(this);
  }
}

/** The recorded calls of one handler, at most `cap` of them. */
export class HandlerCalls {
  readonly byDigest = new Map<string, ScheduledCall>();
  readonly facts: HandlerFacts;
  /** How many of the calls are active. */
  activeCount = 0;
  /** Set while some calls rest, as `RestingCalls` decides: the others. */
  awake?: Set<ScheduledCall>;
  /** With `track`: what comes before the digest in the keys of its entries, for each region that they were seen in. */
  readonly keyPrefixes = new Set<string>();
  /** Calls that were read at most once, oldest first. They are evicted first. */
  private readonly oneOffs = new Set<ScheduledCall>();
  /** How often each refused call has been requested, so that one that becomes popular is admitted in the end. */
  private readonly turnedAway = new LRUCache<string, number>({ maxSize: 1000, sizeCalculation: () => 1 });

  constructor(
    readonly handler: ReplayHandler,
    /** The timetable in the handler's decorator. */
    readonly timetable: Timetable | undefined,
    readonly cap: number,
    private readonly onEvict: (call: ScheduledCall) => void,
  ) {
    this.facts = {
      handlerId: handler.id,
      handlerName: handler.name,
      className: handler.className.slice(0, 190),
      methodName: handler.methodName.slice(0, 190),
      argumentsType: handler.signature.slice(0, 1000),
      sourceCron: timetable?.text ?? '',
      idleAfter: handler.schedule.idleAfter,
    };
  }

  /** Adds a call with `reads` reads, which the caller is to count. When full, it evicts a less used call or refuses. */
  admit(digest: string, reads: number, now: number): ScheduledCall | undefined {
    const allReads = reads + (this.turnedAway.get(digest) ?? 0);
    if (this.byDigest.size >= this.cap) {
      const victim = this.oneOffs.values().next().value ?? this.leastUsed(allReads, now);
      if (!victim) {
        this.turnedAway.set(digest, allReads);
        return undefined;
      }
      this.remove(victim);
      this.onEvict(victim);
    }
    const call = new ScheduledCall(this, digest);
    this.turnedAway.delete(digest);
    this.byDigest.set(digest, call);
    call.obsolete = false;
    this.oneOffs.add(call);
    this.count(call, allReads - reads);
    return call;
  }

  count(call: ScheduledCall, reads: number): void {
    if (call.reads <= 1 && reads > 1) this.oneOffs.delete(call);
    call.reads = reads;
    this.wake(call);
  }

  activate(call: ScheduledCall): void {
    if (!call.active) this.activeCount++;
    call.active = true;
  }

  /** Has the next tick look at the call. Whatever can make a call due sooner must call this. */
  wake(call: ScheduledCall): void {
    call.restsAmong?.delete(call);
    call.restsAmong = undefined;
    if (this.awake && !this.awake.has(call) && !call.obsolete) this.awake.add(call);
  }

  /** Gives a call a new digest. If another call has that, this one is removed, and the other is returned. */
  move(call: ScheduledCall, digest: string): ScheduledCall {
    const other = this.byDigest.get(digest);
    if (other) return (this.remove(call), other);
    this.byDigest.delete(call.digest);
    this.byDigest.set((call.digest = digest), call);
    call.see(undefined);
    return call;
  }

  remove(call: ScheduledCall): void {
    if (!call.obsolete && this.byDigest.delete(call.digest) && call.active) this.activeCount--;
    call.obsolete = true;
    this.oneOffs.delete(call);
    call.restsAmong?.delete(call);
    this.awake?.delete(call);
  }

  private leastUsed(below: number, now: number): ScheduledCall | undefined {
    if (below < 2) return undefined;
    let [least, lowest]: [ScheduledCall | undefined, number] = [undefined, below];
    for (const call of this.byDigest.values()) {
      const use = useOf(call.reads, call.readAt, now);
      if (use < lowest) [least, lowest] = [call, use];
    }
    return least;
  }
}
