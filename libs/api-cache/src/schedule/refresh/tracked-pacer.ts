import type { Freshness } from '../../cache/changes/dependency-check.js';
import type { Engine } from '../../cache/engine.js';
import type { Entry } from '../../cache/entry/entry-codec.js';
import { type EntryHead, parseHead } from '../../cache/entry/entry-head.js';
import type { Occasion } from '../../cache/operations/computation.js';
import type { EntryDescriptor } from '../../cache/regions/entry-descriptor.js';
import { DEFAULT_TTL, TTL_SLACK } from '../../options/handler-settings.js';
import type { RefreshRequest, ScheduledCall, Sighting } from '../calls/handler-calls.js';
import { lastChanceBefore, REST_FACTOR } from '../calls/pacing.js';
import type { Pacer } from './pacer.js';

/** The gap between ticks that stands in for a call without a timetable. */
const DEFAULT_GAP = DEFAULT_TTL - TTL_SLACK;

/** Why a call is replayed, and the test that its entry still needs that once the lease is held. */
export interface ReplayPlan {
  occasion: Occasion;
  due: (head: EntryHead | undefined) => boolean;
}

/** Whether the cache has served the call within its TTL. The first read of a call is the one that computed it. */
export function isInUse({ reads, readAt, sighting }: ScheduledCall, now: number): boolean {
  return reads > 1 && now - readAt < (sighting?.head ? sighting.expiresAt - sighting.createdAt : DEFAULT_TTL);
}

/** With `track`, decides which replays a call needs: one after a change, and of its ticks only the checks. */
export class TrackedPacer {
  constructor(
    private readonly parts: Pick<Engine, 'clock' | 'reader' | 'refresher'>,
    private readonly pacer: Pacer,
  ) {}

  /** Splits the calls whose timetable fires, from memory alone. The rest need no look at the store on this tick. */
  select(
    calls: readonly ScheduledCall[],
    tick: number,
    now: number,
  ): { due: ScheduledCall[]; checks: ScheduledCall[] } {
    const due: ScheduledCall[] = [];
    let oldest: ScheduledCall | undefined;
    for (const call of calls) {
      const sighting = call.sighting?.head === call.head ? call.sighting : undefined;
      if (!this.pacer.wantsTick(call, now, sighting ?? this.paceOf(call))) continue;
      const inUse = isInUse(call, now);
      if (!sighting || !this.isRestful(call, sighting, inUse, now)) due.push(call);
      else {
        sighting.tracking.counts.skippedTicks++;
        if (inUse && call.createdAt < (oldest?.createdAt ?? Infinity)) oldest = call;
      }
    }
    const tracking = oldest?.sighting?.tracking;
    if (!oldest || !tracking?.takeCheck(tick)) return { due, checks: [] };
    tracking.counts.skippedTicks--;
    return { due, checks: [oldest] };
  }

  /** As `Pacer.restsUntil`, for a call that is not in use, and unless its key, a table or a tag changes. */
  restsUntil(call: ScheduledCall, now: number, margin: number): number {
    const { sighting } = call;
    if (!sighting?.standalone || sighting.head !== call.head || !this.isRestful(call, sighting, false, now)) return now;
    const { createdAt, expiresAt, took, watch } = sighting;
    const lastChance = this.lastChance(call, sighting, Math.min(call.expiresAt, this.checkBy(sighting, false)));
    // At these times, its ticks begin or cease to count as skipped.
    const turns = [call.retryAt, createdAt + REST_FACTOR * took, call.readAt + expiresAt - createdAt];
    return Math.min(lastChance - margin, watch!.until, ...turns.filter((time) => time > now));
  }

  /** Whether a call that may rest would be due on each tick without `track`. */
  skipsTicks(call: ScheduledCall, now: number): boolean {
    return call.active && !call.paused && this.pacer.wantsTick(call, now, call.sighting);
  }

  /** Looks at the entry and what it read. Gives nothing if no replay is needed. Rejects if the store fails. */
  async plan(
    call: ScheduledCall,
    request: RefreshRequest,
    descriptor: EntryDescriptor,
  ): Promise<ReplayPlan | undefined> {
    const { key, expiry, region, tracking } = descriptor;
    const { tick, since, reason } = request;
    const { sequence } = region.backend;
    const cause = since !== undefined ? 'operator' : tick !== undefined ? 'tick' : 'warming';
    const usual: ReplayPlan['due'] = (head) => this.pacer.isDue(call, request, head, expiry);
    const { entry } = tracking!.onChange === 'ignore' ? {} : await this.parts.reader.inspect(descriptor);
    const gap = call.timetable?.gaps.shortest ?? DEFAULT_GAP;
    if (!entry || entry.head.expiresAt <= this.parts.clock.now()) {
      const missing = { head: '', content: '', createdAt: 0, expiresAt: 0, took: 0, steady: false, elastic: false };
      call.sighting = { ...missing, tracking: tracking!, changeAt: this.parts.clock.now() + gap };
      return reason === 'change' ? undefined : { occasion: { cause }, due: usual };
    }

    const freshness = await tracking!.check(entry);
    freshness.watch.add(region.backend, sequence, { tokens: entry.versionTokens, entries: { [key]: '' } });
    const sighting = this.sight(call, descriptor, entry, freshness);
    const now = this.parts.clock.now();
    const replaced = { entry, freshness };
    const run = (why: Occasion['cause']): ReplayPlan => ({
      occasion: { cause: why, replaced, isReplay: true },
      due: (head) => !head || head.createdAt <= entry.head.createdAt,
    });
    if (since !== undefined) return { ...run(cause), due: usual };
    const isDue =
      reason !== 'change' && usual(tick === undefined ? entry.head : { ...entry.head, expiresAt: sighting.expiresAt });
    const inUse = reason === 'change' || isInUse(call, now);

    if (freshness.state !== 'current') {
      if (!tracking!.follows || !inUse) return isDue ? run(cause) : undefined;
      sighting.changeAt = Math.max(
        tracking!.nextRunAt(key, entry),
        (entry.dependencies?.budget?.replayedAt ?? 0) + gap,
      );
      if (now >= sighting.changeAt) return run(freshness.state === 'doubtful' ? 'echo' : 'change');
      return isDue && (!sighting.steady || now >= this.lastChance(call, sighting, call.expiresAt))
        ? run(cause)
        : undefined;
    }
    if (!isDue) return undefined;
    if (tick === undefined || tracking!.whyNoSkipping(entry, inUse)) return run(cause);
    const checkBy = this.checkBy(sighting, inUse);
    if (reason === 'check' || now >= this.lastChance(call, sighting, checkBy)) return run('check');
    tracking!.counts.skippedTicks++;
    if (now >= this.lastChance(call, sighting, call.expiresAt))
      call.see(parseHead(await this.parts.refresher.prolong(descriptor, entry, checkBy)));
    return undefined;
  }

  /** Whether nothing has changed, and neither a check nor the entry's expiry is near. */
  private isRestful(call: ScheduledCall, sighting: Sighting, inUse: boolean, now: number): boolean {
    const { watch, steady, tracking } = sighting;
    if (!watch || !steady || now >= watch.until || !watch.isQuiet() || !tracking.maySkip(inUse)) return false;
    return now < this.lastChance(call, sighting, Math.min(call.expiresAt, this.checkBy(sighting, inUse)));
  }

  /** When the entry must have run again. Only an unread one with the default TTL may outlive that. */
  private checkBy({ createdAt, expiresAt, elastic, tracking }: Sighting, inUse: boolean): number {
    return Math.min(createdAt + tracking.shared.maxAgeMs, inUse || !elastic ? expiresAt : Infinity);
  }

  private lastChance(call: ScheduledCall, sighting: Sighting, expiresAt: number): number {
    return lastChanceBefore(expiresAt, sighting.took, this.pacer.lead(call.timetable, sighting));
  }

  /** For an entry that may have been prolonged since this replica looked at it. */
  private paceOf({
    createdAt,
    expiresAt,
    took,
    sighting,
  }: ScheduledCall): Pick<Sighting, 'createdAt' | 'expiresAt' | 'took'> {
    const life = sighting?.head ? sighting.expiresAt - sighting.createdAt : DEFAULT_TTL;
    return { createdAt, took, expiresAt: Math.min(expiresAt, createdAt + life) };
  }

  private sight(
    call: ScheduledCall,
    { key, tracking, expiry }: EntryDescriptor,
    { head, dependencies }: Entry,
    { state, watch }: Freshness,
  ): Sighting {
    const { createdAt, took, content } = head;
    const before = call.sighting;
    const steady = dependencies !== undefined && dependencies.unsteady === undefined;
    // Another replica has run the handler, with the same result.
    if (steady && before?.content === content && before.createdAt < createdAt) tracking!.agree(head.tick);
    const elastic = expiry.elastic && expiry.timeToIdle === undefined;
    const expiresAt = Math.min(
      head.expiresAt,
      elastic ? createdAt + DEFAULT_TTL + this.pacer.extraTtl(call.timetable) : Infinity,
    );
    call.see(head);
    const isBuiltOnOthers = Object.values(dependencies?.backends ?? {}).some(
      ({ entries }) => Object.keys(entries).length > 0,
    );
    const standalone = !isBuiltOnOthers && key.endsWith(call.digest);
    if (standalone) call.owner.keyPrefixes.add(key.slice(0, -call.digest.length));
    const found = { head: head.line, content, createdAt, expiresAt, took, steady, elastic, standalone };
    return (call.sighting = {
      ...found,
      tracking: tracking!,
      watch: state === 'current' ? watch : undefined,
      changeAt: 0,
    });
  }
}
