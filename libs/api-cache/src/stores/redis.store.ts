import type { CacheStore, Claim, Lease, WriteOptions } from './cache-store.js';
import type { RedisConnection } from './redis.connection.js';
import { SCRIPTS } from './redis-scripts.js';

const SCAN_COUNT = 1000;

/** Says on a channel that a key was written or unlocked, which wakes its waiters and drops other replicas' copies. */
export interface Notices {
  channel: string;
  sender: string;
}

const lifetime = (ttlMs: number): number => (ttlMs === Infinity ? 0 : Math.max(1, Math.ceil(ttlMs)));
const holderOf = ({ group, token }: Lease): string => `${group}\n${token}`;
/** ioredis writes a command faster when it has no Buffer in it, and only a damaged head needs one. */
const bytesOf = (head: string): string | Buffer => (/[\x80-\xff]/.test(head) ? Buffer.from(head, 'latin1') : head);
const literal = (text: string): string => text.replace(/[\\*?[\]]/g, '\\$&');

/** Keys must hold no braces: a lease names its key in braces, which puts the two in one cluster slot. */
export class RedisStore implements CacheStore {
  private readonly prefix: string;

  constructor(
    private readonly connection: RedisConnection,
    private readonly namespace: string,
    private readonly notices: Notices,
  ) {
    this.prefix = connection.keyPrefix;
  }

  async read(keys: readonly string[]): Promise<(Buffer | null)[]> {
    const { client, isCluster } = this.connection;
    const names = this.prefix ? keys.map((key) => this.prefix + key) : (keys as string[]);
    if (isCluster) return (await Promise.all(names.map((name) => client.mgetBuffer(name)))).flat();
    return names.length > 0 ? client.mgetBuffer(names) : [];
  }

  async write(key: string, value: Buffer, ttlMs: number, { lease, headOnly }: WriteOptions = {}): Promise<boolean> {
    const fence = lease ? [lease.lane, holderOf(lease)] : ['', ''];
    const args = [value, lifetime(ttlMs), ...fence, headOnly ? 1 : 0, ...this.notice(key)];
    return (await this.connection.run(SCRIPTS.write, this.withLeases(key), args)) === 1;
  }

  async create(key: string, value: string, ttlMs: number): Promise<string> {
    return String(await this.connection.run(SCRIPTS.create, [this.prefix + key], [value, lifetime(ttlMs)]));
  }

  async extend(key: string, ttlMs: number): Promise<void> {
    await this.connection.run(SCRIPTS.extend, [this.prefix + key], [lifetime(ttlMs)]);
  }

  async delete(keys: readonly string[]): Promise<void> {
    await this.unlink(keys.map((key) => this.withLeases(key)));
  }

  /** Leases go first: a load that one pass does not stop has written before the next pass starts. */
  async deletePrefix(prefix: string): Promise<void> {
    await this.sweep(`${literal(this.leasePrefix)}*:{${literal(this.prefix + prefix)}*`);
    await this.sweep(`${literal(this.prefix + prefix)}*`);
  }

  async acquire(lease: Lease, ttlMs: number, expectedHead?: string): Promise<Claim> {
    const keys = [this.prefix + lease.key, this.leaseKey(lease.key, lease.lane)];
    const expected = expectedHead === undefined ? [0, ''] : [1, bytesOf(expectedHead)];
    const args = [holderOf(lease), `${lease.group}\n`, lifetime(ttlMs), ...expected];
    const [acquired, head] = (await this.connection.run(SCRIPTS.acquire, keys, args)) as [number, Buffer];
    return { acquired: acquired === 1, head: head.toString('latin1') };
  }

  async renew(lease: Lease, ttlMs: number): Promise<boolean> {
    const key = this.leaseKey(lease.key, lease.lane);
    return (await this.connection.run(SCRIPTS.renew, [key], [holderOf(lease), lifetime(ttlMs)])) === 1;
  }

  async release(lease: Lease): Promise<boolean> {
    const key = this.leaseKey(lease.key, lease.lane);
    return (await this.connection.run(SCRIPTS.release, [key], [holderOf(lease), ...this.notice(lease.key)])) === 1;
  }

  private get leasePrefix(): string {
    return `${this.prefix}${this.namespace}:~lease:`;
  }

  private leaseKey(key: string, lane: Lease['lane']): string {
    return `${this.leasePrefix}${lane}:{${this.prefix}${key}}`;
  }

  private withLeases(key: string): string[] {
    return [this.prefix + key, this.leaseKey(key, 'load'), this.leaseKey(key, 'put')];
  }

  private notice(key: string): string[] {
    return [this.notices.channel, `${this.notices.sender} ${key}`];
  }

  /** Each group shares a slot. */
  private async unlink(groups: string[][]): Promise<void> {
    const { client, isCluster } = this.connection;
    const commands = isCluster ? groups : [groups.flat()];
    await Promise.all(commands.filter((keys) => keys.length > 0).map((keys) => client.unlink(keys)));
  }

  private async sweep(pattern: string): Promise<void> {
    for (const node of this.connection.masters) {
      let cursor = '0';
      do {
        let keys: string[];
        [cursor, keys] = await node.scan(cursor, 'MATCH', pattern, 'COUNT', SCAN_COUNT);
        await this.unlink(keys.map((key) => [key]));
      } while (cursor !== '0');
    }
  }
}
