import { AsyncResource } from 'node:async_hooks';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { deferred, type Deferred, ignore } from '../../common/time.js';

export interface Work {
  /** Stands for the handler. Each owner has a lane, and lanes take turns, so that none can starve the others. */
  readonly owner: object;
  /** The times of the entry that it refreshes. */
  readonly createdAt: number;
  readonly expiresAt: number;
  readonly reads: number;
  /** Whether there is no longer any point in it. */
  readonly obsolete?: boolean;
}

interface Lane<T> {
  /** Taken before `ranked`, in the order of arrival. */
  urgent: Set<T>;
  /** Taken from the end. */
  ranked: T[];
  /** When all of `ranked` was last sorted by need. */
  rankedAt: number;
  /** The shortest TTL among the work that the lane has had. */
  shortestTtl: number;
}

const nearestExpiryLast = (a: Work, b: Work): number => b.expiresAt - a.expiresAt || 0;

/** Entries past half their TTL go first. By reads alone, the same few would run on each tick and the rest expire. */
function mostNeededLast(now: number): (a: Work, b: Work) => number {
  const ageing = ({ createdAt, expiresAt }: Work): number => Number(now >= (createdAt + expiresAt) / 2);
  return (a, b) => ageing(a) - ageing(b) || a.reads - b.reads || nearestExpiryLast(a, b);
}

/** Adds sorted items to a long sorted list, and compares them with only a few of its own. */
function fitInto<T>(long: T[], items: readonly T[], order: (a: T, b: T) => number): void {
  let unmoved = long.length;
  for (const item of items) long.push(item);
  for (let left = items.length; left > 0; left--) {
    const item = items[left - 1]!;
    let [low, high] = [0, unmoved];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (order(item, long[middle]!) < 0) high = middle;
      else low = middle + 1;
    }
    for (; unmoved > low; unmoved--) long[unmoved + left - 1] = long[unmoved - 1]!;
    long[low + left - 1] = item;
  }
}

/** Work that needs no I/O would otherwise keep the event loop from serving requests. */
const SLICE_MS = 5;
/** In a long queue, a lane is sorted only this often. In between, new work is fitted into the order as it was then. */
const RANK_ALL_MS = 30_000;
/** With a short TTL it is sorted sooner, or an entry could pass half its TTL and expire between two sorts. */
const RANKS_PER_TTL = 6;
const LONG_QUEUE = 10_000;

/** Runs background work with bounded concurrency, fairly between handlers. */
export class WorkQueue<T extends Work> {
  running = 0;
  private readonly lanes = new Map<object, Lane<T>>();
  private stopped = false;
  private idle?: Deferred<void>;
  /** Work may be added from a request, and must not inherit that request's AsyncLocalStorage. */
  private readonly root = new AsyncResource('ApiCacheWork');

  constructor(
    private readonly concurrency: number,
    private readonly run: (work: T) => Promise<void>,
  ) {}

  get depth(): number {
    return [...this.lanes.values()].reduce((sum, lane) => sum + lane.urgent.size + lane.ranked.length, 0);
  }

  depthOf(owner: object): number {
    return this.lanes.get(owner)?.ranked.length ?? 0;
  }

  /** Queues work of one owner, nearest expiry first. If earlier work is still waiting, the most needed goes first. */
  addRanked(owner: object, items: T[], now: number): void {
    if (items.length === 0 && !this.lanes.has(owner)) return;
    const lane = this.lane(owner);
    for (const { createdAt, expiresAt } of items)
      if (expiresAt > createdAt) lane.shortestTtl = Math.min(lane.shortestTtl, expiresAt - createdAt);
    const isRanked = now - lane.rankedAt < Math.min(RANK_ALL_MS, lane.shortestTtl / RANKS_PER_TTL);
    if (isRanked && lane.ranked.length * this.lanes.size > LONG_QUEUE) {
      const order = mostNeededLast(lane.rankedAt);
      fitInto(lane.ranked, items.toSorted(order), order);
    } else {
      const left = lane.ranked.filter((item) => !item.obsolete);
      lane.rankedAt = left.length > 0 ? now : 0;
      lane.ranked = left.concat(items).sort(left.length > 0 ? mostNeededLast(now) : nearestExpiryLast);
    }
    this.pump();
  }

  addUrgent(item: T): void {
    this.lane(item.owner).urgent.add(item);
    this.pump();
  }

  /** Takes no more, and gives back what had not started. */
  stop(): T[] {
    const waiting = [...this.lanes.values()].flatMap((lane) => [...lane.urgent, ...lane.ranked]);
    this.stopped = true;
    this.lanes.clear();
    return waiting;
  }

  async settled(): Promise<void> {
    while (this.running > 0) await (this.idle ??= deferred()).promise;
  }

  private lane(key: object): Lane<T> {
    const lane = this.lanes.get(key) ?? { urgent: new Set<T>(), ranked: [], rankedAt: 0, shortestTtl: Infinity };
    this.lanes.set(key, lane);
    return lane;
  }

  private take(): T | undefined {
    const [key, lane] = this.lanes.entries().next().value ?? [];
    if (!key || !lane || this.stopped) return undefined;
    const urgent = lane.urgent.values().next().value;
    const item = urgent && lane.urgent.delete(urgent) ? urgent : lane.ranked.pop();
    this.lanes.delete(key);
    if (lane.urgent.size > 0 || lane.ranked.length > 0) this.lanes.set(key, lane);
    return item;
  }

  private pump(): void {
    while (this.running < this.concurrency) {
      const first = this.take();
      if (!first) return;
      this.running++;
      void this.root.runInAsyncScope(() => this.work(first));
    }
  }

  private async work(first: T): Promise<void> {
    // Never inside the caller's own stack: a request that asks for work is answered first.
    await Promise.resolve();
    let yieldedAt = performance.now();
    for (let item: T | undefined = first; item; item = this.take()) {
      await this.root.runInAsyncScope(this.run, this, item).catch(ignore);
      if (performance.now() - yieldedAt < SLICE_MS) continue;
      await nextTurn();
      yieldedAt = performance.now();
    }
    if (--this.running > 0) return;
    this.idle?.resolve();
    this.idle = undefined;
  }
}
