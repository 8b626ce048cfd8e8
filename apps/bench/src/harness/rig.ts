import { randomUUID } from 'node:crypto';
import type { MariaDbServer, RedisServer, SqlServer, SqlServerName } from '../../../../test/support/servers.js';
import { startMariaDb, startPostgres, startRedis } from '../../../../test/support/servers.js';
import type { AppSpec } from '../apps/app-spec.js';
import { AppProcess } from './app.process.js';
import type { BenchOptions } from './options.js';

export type AppChoice = Pick<AppSpec, 'app' | 'contender'> & Partial<AppSpec>;

/** One Redis and one MariaDB on loopback, and the apps that run on them. */
export class Rig {
  private apps: AppProcess[] = [];
  private readonly extraServers: SqlServer[] = [];

  private constructor(
    readonly options: BenchOptions,
    readonly redis: RedisServer,
    readonly mariaDb: MariaDbServer,
  ) {}

  static async start(options: BenchOptions): Promise<Rig> {
    const [redis, mariaDb] = await Promise.all([
      startRedis(),
      startMariaDb({ args: ['--innodb-buffer-pool-size=2G', '--innodb-log-file-size=128M'] }),
    ]);
    return new Rig(options, redis, mariaDb);
  }

  /** Starts a PostgreSQL, and gives it beside the MariaDB. */
  async bothServers(postgresArgs: string[] = []): Promise<[SqlServerName, SqlServer][]> {
    const postgres = this.adopt(await startPostgres({ args: ['-c', 'shared_buffers=512MB', ...postgresArgs] }));
    return [
      ['MariaDB', this.mariaDb],
      ['PostgreSQL', postgres],
    ];
  }

  /** The server is stopped after the apps, which would otherwise warn of an outage. */
  adopt(server: SqlServer): SqlServer {
    this.extraServers.push(server);
    return server;
  }

  /** Unless the choice says otherwise, the app has a namespace and a database of its own. */
  async launch(choice: AppChoice): Promise<AppProcess> {
    const { profile } = this.options;
    const spec: AppSpec = {
      adapter: 'fastify',
      redis: this.redis.url,
      namespace: `bench-${randomUUID().slice(0, 4)}`,
      database: choice.database ?? (await this.mariaDb.createDatabase()).url,
      ...choice,
    };
    const parts = [
      spec.app,
      spec.released ? 'released' : spec.contender,
      spec.adapter,
      spec.interceptor && 'interceptor',
      spec.track && 'track',
      spec.database.startsWith('postgres') && 'postgres',
    ];
    const file = `${parts.filter(Boolean).join('-')}.cpuprofile`;
    const flags = profile ? ['--cpu-prof', `--cpu-prof-dir=${profile}`, `--cpu-prof-name=${file}`] : [];
    const app = await AppProcess.start(spec, flags);
    this.apps.push(app);
    return app;
  }

  /** A number from Redis's `INFO`. */
  async redisInfo(field: string): Promise<number> {
    return Number(new RegExp(`^${field}:([\\d.]+)`, 'm').exec(String(await this.redis.call('INFO')))?.[1]);
  }

  async sqlStatements(): Promise<number> {
    const [row] = (await this.mariaDb.query(`SHOW GLOBAL STATUS LIKE 'Questions'`)) as { Value: string }[];
    return Number(row?.Value);
  }

  /** Ends the apps and empties Redis. */
  async clear(): Promise<void> {
    await Promise.all(this.apps.map((app) => app.end()));
    this.apps = [];
    await this.redis.call('FLUSHALL');
  }

  async stop(): Promise<void> {
    await Promise.all(this.apps.map((app) => app.end()));
    await Promise.all([this.redis, this.mariaDb, ...this.extraServers].map((server) => server.stop()));
  }
}
