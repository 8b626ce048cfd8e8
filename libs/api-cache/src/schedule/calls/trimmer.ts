import type { ScheduleRepository } from '../storage/schedule-repository.js';
import type { HandlerCalls } from './handler-calls.js';

/** Rows are counted again once this replica has filled this share of the room that was left. Its peers add rows too. */
const SHARE_OF_ROOM = 0.1;
const LONGEST_DELAY_MS = 60_000;

/**
 * Keeps each handler's rows within its cap. Counting them reads them all, so a handler that is far below its cap is not
 * counted after every insert.
 */
export class Trimmer {
  private readonly grown = new Map<HandlerCalls, { added: number; since: number }>();
  private readonly room = new Map<HandlerCalls, number>();

  added(owner: HandlerCalls, now: number): void {
    const growth = this.grown.get(owner) ?? { added: 0, since: now };
    growth.added++;
    this.grown.set(owner, growth);
  }

  /** Tells `onDeleted` the digest of each row that it deletes. */
  async trim(
    repository: ScheduleRepository,
    now: number,
    onDeleted: (owner: HandlerCalls, digest: string) => void,
  ): Promise<void> {
    for (const [owner, { added, since }] of this.grown) {
      const { cap, handler, byDigest } = owner;
      const room = Math.min(this.room.get(owner) ?? 0, cap - byDigest.size);
      if (added < room * SHARE_OF_ROOM && now - since < LONGEST_DELAY_MS) continue;
      // `trim` counts for itself, so a handler that is full needs no other count.
      const isFull = byDigest.size >= cap;
      const left = isFull ? 0 : cap - (await repository.count({ handlerId: handler.id }));
      if (isFull || left < 0)
        for (const digest of await repository.trim(handler.id, cap, now)) onDeleted(owner, digest);
      this.room.set(owner, left);
      this.grown.delete(owner);
    }
  }
}
