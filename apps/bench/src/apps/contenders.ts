import { register } from 'node:module';
import { applyDecorators, type DynamicModule, UseInterceptors } from '@nestjs/common';
import type { AppSpec } from './app-spec.js';

/** One way to cache a route. */
export interface Caching {
  imports: DynamicModule[];
  /** `every` is for ours alone, since only ours refreshes. */
  decorator(options?: { every?: string }): MethodDecorator;
  /** For a cache that has no decorator. Calling it in the handler spares it the cost of an interceptor. */
  around<T>(key: string, work: () => T | Promise<T>): T | Promise<T>;
}

const NONE: Caching = { imports: [], decorator: () => applyDecorators(), around: (_key, work) => work() };

const peerTtlMs = ({ ttlSeconds = 3600 }: AppSpec): number => ttlSeconds * 1000;

async function ours(spec: AppSpec): Promise<Caching> {
  const { ApiCached, ApiCacheModule, binlogFeed } = await import('../library.js');
  const { redis, database, namespace, contender, ttlSeconds, options } = spec;
  const ttl = ttlSeconds === undefined ? undefined : `${ttlSeconds}s`;
  const track = spec.track === 'binlog' ? { outsideWrites: binlogFeed({ url: database }) } : spec.track;
  const local = contender === 'ours';
  return {
    ...NONE,
    // The released library refuses an option that it does not know.
    imports: [ApiCacheModule.forRoot({ redis, database, namespace, local, ...(track && { track }), ...options })],
    decorator: (extra) => ApiCached({ scope: 'shared', ttl, ...extra }),
  };
}

async function cacheManager(spec: AppSpec): Promise<Caching> {
  const { CacheInterceptor, CacheModule } = await import('@nestjs/cache-manager');
  const { createKeyv: inRedis } = await import('@keyv/redis');
  const { createKeyv: inMemory } = await import('cacheable');
  const ttl = peerTtlMs(spec);
  const remote = inRedis(spec.redis, { namespace: spec.namespace });
  // At its fastest: the memory tier neither serialises nor clones.
  const stores = spec.contender === 'manager' ? [remote] : [inMemory({ ttl, lruSize: 5000, useClone: false }), remote];
  return {
    ...NONE,
    imports: [CacheModule.register({ stores, ttl })],
    decorator: () => UseInterceptors(CacheInterceptor),
  };
}

async function bentocache(spec: AppSpec): Promise<Caching> {
  register('./ioredis-5.hook.js', import.meta.url);
  const { BentoCache, bentostore } = await import('bentocache');
  const { memoryDriver } = await import('bentocache/drivers/memory');
  const { redisBusDriver, redisDriver } = await import('bentocache/drivers/redis');
  const { hostname, port } = new URL(spec.redis);
  const connection = { host: hostname, port: Number(port) };
  const store = bentostore().useL2Layer(redisDriver({ connection }));
  if (spec.contender !== 'bento-redis') {
    store.useL1Layer(memoryDriver({ maxItems: 5000, serialize: spec.contender === 'bento-copying' }));
    store.useBus(redisBusDriver({ connection }));
  }
  const cache = new BentoCache({
    default: 'main',
    stores: { main: store },
    prefix: spec.namespace,
    ttl: peerTtlMs(spec),
    // Its default soft timeout of 0 answers from the graced entry at once and refreshes in the background.
    grace: spec.contender === 'bento-grace' ? '1h' : false,
  });
  return { ...NONE, around: (key, factory) => cache.getOrSet({ key, factory }) };
}

/** Each process loads only its own contender. */
export async function cachingFor(spec: AppSpec): Promise<Caching> {
  if (spec.contender.startsWith('none')) return NONE;
  if (spec.contender.startsWith('ours')) return ours(spec);
  return spec.contender.startsWith('manager') ? cacheManager(spec) : bentocache(spec);
}
