import type { INestApplication, ModuleMetadata } from '@nestjs/common';
import type { ApiCacheModuleOptions } from '../library.js';

export const ADAPTERS = ['express', 'fastify'] as const;
export type Adapter = (typeof ADAPTERS)[number];

/** Each contender, with its name in the tables. */
export const CONTENDERS = {
  none: 'no cache',
  'none-headers': "floor with a hit's headers",
  ours: 'nestjs-api-cache',
  'ours-redis': 'nestjs-api-cache, `local: false`',
  manager: 'cache-manager on Redis',
  'manager-tiered': 'cache-manager, memory and Redis',
  bento: 'bentocache',
  'bento-grace': 'bentocache with grace',
  'bento-copying': 'bentocache, serialised local copies',
  'bento-redis': 'bentocache on Redis',
};
export type Contender = keyof typeof CONTENDERS;

/** What one app process is to be. */
export interface AppSpec {
  app:
    'routes' | 'rows' | 'replays' | 'fleet' | 'report' | 'values' | 'tables' | 'callers' | 'quiet-rows' | 'live-report';
  contender: Contender;
  adapter: Adapter;
  redis: string;
  database: string;
  namespace: string;
  /** The same for every contender. Without it, ours has its default and the peers have an hour. */
  ttlSeconds?: number;
  /** More options for our module. */
  options?: ApiCacheModuleOptions;
  /** Where the app keeps its own tables, if not in `database`. */
  source?: string;
  /** Turns `track` on. With `'binlog'`, that feed takes the place of the statistics. */
  track?: boolean | 'binlog';
  /** Whether Express has the `compression` middleware. */
  compression?: boolean;
  /** Whether the app has a global interceptor. */
  interceptor?: boolean;
  /** Whether ours is the released library, which `buildRelease` compiles, in place of this tree's. */
  released?: boolean;
}

/** What the harness may ask of an app, beside its vital signs. */
export type Commands = Record<string, (...args: never[]) => unknown>;

export interface AppParts extends Pick<ModuleMetadata, 'imports' | 'controllers' | 'providers'> {
  /** Runs before the app listens. */
  configure?: (app: INestApplication) => void;
  commands?: (get: <T>(type: abstract new (...args: never[]) => T) => T) => Commands;
}

/** How often the handlers of this process have run. */
export const handlerRuns = { count: 0 };
