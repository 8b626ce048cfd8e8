import type { Regions } from '../../cache/regions/regions.js';
import type { Clock } from '../../common/time.js';
import type { EntryHead } from '../../cache/entry/entry-head.js';
import type { HandlerCalls, ScheduledCall } from './handler-calls.js';
import type { Controls } from './controls.js';
import type { RecordedCall, Recording } from './replay-handler.js';
import { decodeTags, encodeTags, type StoredRow } from '../storage/stored-row.js';
import type { WriteBehind } from './write-behind.js';

/** What a request's activity header says. `active` keeps a call from going idle, and `hidden` counts as no use. */
export type Presence = 'active' | 'unmarked' | 'hidden';

/** While a call is being read, the other replicas are told so at least this often. */
const SHARE_EVERY_MS = 20_000;
const SEALED = '{"sealed":"';

/** Notes each request for a scheduled call, in memory only. `DatabaseSync` writes the notes later. */
export class Recorder {
  constructor(
    private readonly regions: Regions,
    private readonly clock: Clock,
    private readonly controls: Controls,
    private readonly writes: WriteBehind,
  ) {}

  /**
   * Notes a call that was answered with the entry that `head` begins. `describe` is asked only when the call is new
   * here, was just `computed` or failed in its last replay, and gives nothing for one that may not be recorded.
   */
  note(
    handlerCalls: HandlerCalls,
    live: { digest: string; describe(): Recording | undefined },
    presence: Presence,
    head: EntryHead,
    computed: boolean,
    now: number,
  ): ScheduledCall | undefined {
    const { digest } = live;
    const reads = presence === 'hidden' ? 0 : 1;
    let call = handlerCalls.byDigest.get(digest);
    const isNew = !call;
    if (!call || computed || (reads > 0 && !call.active)) {
      const recording = live.describe();
      if (!recording) return undefined;
      const known = call?.active === true && this.isKnown(call, recording, computed);
      call ??= handlerCalls.admit(digest, reads, now);
      if (!call) return undefined;
      if (reads > 0) handlerCalls.activate(call);
      call.readAt ||= now;
      call.describedAt = now;
      call.upgraded = true;
      call.see(head);
      if (!known && (computed || reads > 0)) this.record(call, recording, now);
      if (isNew && !computed) this.writes.markFromHit(call);
    } else if (reads > 0 && (call.describedAt === 0 || (call.failures > 0 && call.describedAt <= call.runAt))) {
      const recording = live.describe();
      call.describedAt = now;
      if (recording && !this.isKnown(call, recording, false)) this.record(call, recording, now);
    }

    const activity = this.writes.activityOf(call);
    activity.calledAt = now;
    if (reads === 0) return call;
    handlerCalls.count(call, call.reads + 1);
    call.readAt = activity.readAt = now;
    // A new call brings the reads from before it was admitted, or the database would trim it as read only once.
    activity.reads += isNew ? call.reads : 1;
    if (presence === 'active') activity.activeAt = now;
    if (call.reads === 2 || now - call.sharedAt > Math.min(SHARE_EVERY_MS, (head.expiresAt - head.createdAt) / 3)) {
      call.sharedAt = now;
      activity.share = true;
    }
    return call;
  }

  /** False for encrypted arguments on a replica without encryption, as during a deploy that turns it on or off. */
  canOpen(call: ScheduledCall): boolean {
    return !call.arguments.startsWith(SEALED) || this.regions.get(call.region).codec.cipher !== undefined;
  }

  /** Updates a call whose tags or region have changed in the app's code since it was recorded. */
  amend(call: ScheduledCall, recording: Recording): void {
    if (!this.isCurrent(call, recording)) this.record(call, recording);
  }

  /** For a call that a hit recorded before its row was read. The row stays, unless that hit would have replaced it. */
  reconcile(call: ScheduledCall, stored: StoredRow): void {
    const recording = call.arguments === '' ? undefined : this.open(call);
    call.fill(stored);
    call.failures = stored.failures;
    if (!recording) call.describedAt = 0;
    else if (!this.isKnown(call, recording, false)) this.record(call, recording);
  }

  /** Keeps what a replay has learned about its call. */
  rewrite(call: ScheduledCall, recording: Recording): void {
    if (!call.obsolete) this.record(call, recording);
  }

  /** Moves a call that an older release recorded to the key that this release gives it. */
  move(call: ScheduledCall, recorded: RecordedCall): void {
    const from = call.digest;
    const moved = call.owner.move(call, recorded.digest);
    if (moved === call) this.rewrite(call, recorded);
    this.writes.move(from, moved);
  }

  /** Throws for arguments that were encrypted with a key that is gone. */
  open(call: ScheduledCall): RecordedCall {
    const { digest, region, format } = call;
    const { cipher } = this.regions.get(region).codec;
    const sealed = call.arguments.startsWith(SEALED) && Buffer.from(call.arguments.slice(SEALED.length, -2), 'base64');
    if (sealed && !cipher) throw new Error('Its arguments are encrypted, and encryption is off.');
    const json = sealed && cipher ? cipher.open(sealed, digest).toString() : call.arguments;
    const recorded = { digest, region, tags: decodeTags(call.tags), call: json, format };
    // Sealing again under the first key is what lets an old key be dropped.
    if (cipher && !(sealed && cipher.isCurrent(sealed))) this.record(call, recorded);
    return recorded;
  }

  private isCurrent(call: ScheduledCall, { tags, region }: Recording): boolean {
    return call.tags === encodeTags(tags) && call.region === region;
  }

  /** Whether the stored recording can stay. After a hit it stays unless it is incomplete or its replays fail. */
  private isKnown(call: ScheduledCall, recording: Recording, computed: boolean): boolean {
    const { call: json, format } = recording;
    if (!this.isCurrent(call, recording)) return false;
    let stored: string;
    try {
      stored = this.open(call).call;
    } catch {
      return false;
    }
    if (computed || call.failures > 0) return stored === json && call.format === format;
    return call.format >= format && !call.handler.isIncomplete?.(stored);
  }

  private record(call: ScheduledCall, { region, tags, call: json, format }: Recording, now = this.clock.now()): void {
    const { cipher } = this.regions.get(region).codec;
    const sealed = cipher?.seal(Buffer.from(json), call.digest).toString('base64');
    call.arguments = sealed === undefined ? json : JSON.stringify({ sealed });
    call.format = format;
    call.region = region;
    call.tags = encodeTags(tags);
    this.controls.apply(call);
    this.writes.insert(call, now);
  }
}
