import type { HandlerCalls, ScheduledCall } from './handler-calls.js';
import type { ScheduleRepository } from '../storage/schedule-repository.js';
import type { Activity, NewRow, Runs } from '../storage/stored-row.js';
import { Trimmer } from './trimmer.js';

/** A replay's result is kept even after its call has left memory, so `maxPerHandler` does not limit these. */
const MAX_RUNS = 200_000;

function mergeActivity(older: Activity, newer: Activity): Activity {
  return {
    ...newer,
    activeAt: newer.activeAt || older.activeAt,
    readAt: newer.readAt || older.readAt,
    reads: older.reads + newer.reads,
    share: older.share || newer.share,
  };
}

function newRow(call: ScheduledCall, createdAt: number): NewRow {
  const { digest, format, region, tags, paused } = call;
  const cron = { cron: call.timetable?.text ?? '', cronOverridden: call.rescheduled };
  return { ...call.owner.facts, ...cron, digest, format, arguments: call.arguments, region, tags, paused, createdAt };
}

/** Compares calls with their rows before a flush. Resolves to those that have a row, and so need no insert. */
export type LookUp = (calls: ScheduledCall[]) => Promise<ScheduledCall[]>;

/** What has yet to reach the database: at most one item of each kind for a call, however often it is requested. */
export class WriteBehind {
  private inserts = new Map<ScheduledCall, number>();
  private activity = new Map<ScheduledCall, Activity>();
  private runs = new Map<string, Runs>();
  /** Calls with a new digest, by their old one. */
  private readonly moves = new Map<string, ScheduledCall>();
  /** Calls whose insert comes from a hit, which shows less of a call than the run that its row may come from. */
  private readonly fromHits = new WeakSet<ScheduledCall>();
  /** How many items the running flush has. */
  private flushing = 0;
  private readonly trimmer = new Trimmer();

  get size(): number {
    return this.flushing + this.moves.size + this.inserts.size + this.activity.size + this.runs.size;
  }

  get empty(): boolean {
    return this.size === 0;
  }

  /** Whether this replica has unwritten news of the call, which makes its row in the database out of date. */
  holds(call: ScheduledCall): boolean {
    return this.inserts.has(call) || (this.activity.get(call)?.reads ?? 0) > 0;
  }

  adds(call: ScheduledCall): boolean {
    return this.inserts.has(call);
  }

  /** For each handler, how many of its active calls are waiting for their insert. */
  unwrittenCounts(): Map<HandlerCalls, number> {
    const counts = new Map<HandlerCalls, number>();
    for (const { active, obsolete, owner } of this.inserts.keys())
      if (active && !obsolete) counts.set(owner, (counts.get(owner) ?? 0) + 1);
    return counts;
  }

  insert(call: ScheduledCall, now: number): void {
    this.fromHits.delete(call);
    this.inserts.set(call, this.inserts.get(call) ?? now);
    const runs = this.runs.get(call.digest);
    if (runs && call.active) runs.deactivate = false;
  }

  markFromHit(call: ScheduledCall): void {
    this.fromHits.add(call);
  }

  move(fromDigest: string, call: ScheduledCall): void {
    this.moves.set(fromDigest, call);
  }

  activityOf(call: ScheduledCall): Activity {
    let activity = this.activity.get(call);
    if (!activity) {
      activity = { digest: call.digest, calledAt: 0, activeAt: 0, readAt: 0, reads: 0, share: false };
      this.activity.set(call, activity);
    }
    return activity;
  }

  ran(runs: Runs): void {
    const older = this.runs.get(runs.digest);
    if (older) this.runs.set(runs.digest, { ...runs, runs: older.runs + runs.runs, share: older.share || runs.share });
    else if (this.runs.size < MAX_RUNS) this.runs.set(runs.digest, runs);
  }

  forget(call: ScheduledCall): void {
    this.inserts.delete(call);
    this.activity.delete(call);
  }

  /** What fails is kept for the next flush. */
  async flush(repository: ScheduleRepository, now: number, lookUp?: LookUp): Promise<void> {
    const { inserts, activity, runs } = this;
    this.inserts = new Map();
    this.activity = new Map();
    this.runs = new Map();
    this.flushing = inserts.size + activity.size + runs.size;
    try {
      for (const [from, { digest, format, arguments: stored }] of this.moves) {
        await repository.move(from, { digest, format, arguments: stored });
        this.moves.delete(from);
      }
      const isUnread = (call: ScheduledCall): boolean => call.id === 0 && (!call.active || this.fromHits.has(call));
      if (lookUp) for (const call of await lookUp([...activity.keys()].filter(isUnread))) inserts.delete(call);
      await repository.insert([...inserts].map(([call, createdAt]) => newRow(call, createdAt)));
      for (const call of inserts.keys()) this.trimmer.added(call.owner, now);
      inserts.clear();
      await repository.saveActivity([...activity.values()]);
      activity.clear();
      await repository.saveRuns([...runs.values()]);
    } catch (error) {
      for (const [call, createdAt] of inserts) if (!call.obsolete) this.inserts.set(call, createdAt);
      for (const [call, older] of activity) {
        const newer = this.activity.get(call);
        if (!call.obsolete) this.activity.set(call, newer ? mergeActivity(older, newer) : older);
      }
      const newerRuns = this.runs;
      this.runs = runs;
      for (const newer of newerRuns.values()) this.ran(newer);
      throw error;
    } finally {
      this.flushing = 0;
    }
    await this.trimmer.trim(repository, now, (owner, digest) => {
      const call = owner.byDigest.get(digest);
      if (call && !this.inserts.has(call)) owner.remove(call);
    });
  }
}
