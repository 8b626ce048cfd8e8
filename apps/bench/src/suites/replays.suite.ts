import { setTimeout as pause } from 'node:timers/promises';
import { PATHS } from '../apps/payload.js';
import type { Rig } from '../harness/rig.js';
import { interleave, median } from '../harness/rounds.js';
import { wrk } from '../harness/wrk.js';
import { atLeast, figure, type Result, under } from '../report/result.js';
import { record, rowsApp } from './rows.suite.js';

/** One tick of the default cron. */
const SECONDS = 3;
/** Each of wrk's connections waits this long between requests, which makes about 2,000 a second. */
const STEADY_PAUSE_MS = 15;

interface Sample {
  replays: number;
  hits: number;
  p99: number;
  cpuMicros: number;
  redisCommands: number;
  redisMicros: number;
}

/** Replays as fast as one process can make them: each tick finds more rows due than it can finish. */
export async function replays(rig: Rig): Promise<Result> {
  const database = await rig.mariaDb.createDatabase();
  await record(rig, database, 0, Math.round(rig.options.rows * 0.3));
  const app = await rig.launch(rowsApp(database));

  const redisSeconds = async (): Promise<number> =>
    (await rig.redisInfo('used_cpu_sys')) + (await rig.redisInfo('used_cpu_user'));
  const sample = (pauseMs?: number) => async (): Promise<Sample> => {
    const redisBefore = await redisSeconds();
    const [commands, before] = [await rig.redisInfo('total_commands_processed'), await app.vitals()];
    const startedAt = performance.now();
    const load = await (pauseMs === undefined
      ? pause(SECONDS * 1000, undefined)
      : wrk(app, [{ path: PATHS['1 KB'] }], SECONDS, { pauseMs }));
    const after = await app.vitals();
    const runs = after.handlerRuns - before.handlerRuns;
    return {
      replays: (1000 * runs) / (performance.now() - startedAt),
      hits: load?.perSecond ?? 0,
      p99: load?.p99 ?? 0,
      cpuMicros: (1000 * (after.cpuMs - before.cpuMs)) / runs,
      redisCommands: ((await rig.redisInfo('total_commands_processed')) - commands) / runs,
      redisMicros: (1e6 * ((await redisSeconds()) - redisBefore)) / runs,
    };
  };
  const samples = await interleave(Math.ceil(rig.options.rounds / SECONDS), {
    'No hits': sample(),
    'Steady hits': sample(STEADY_PAUSE_MS),
    'Hits at full rate': sample(0),
  });
  const of = (name: keyof typeof samples, field: keyof Sample): number =>
    median(samples[name].map((one) => one[field]));
  return {
    table: [
      ['', 'Replays a second', 'Hits a second', 'p99 of hits', 'App CPU for each', 'Redis for each'],
      [
        'No hits',
        figure(of('No hits', 'replays')),
        '',
        '',
        `${figure(of('No hits', 'cpuMicros'))} µs`,
        `${figure(of('No hits', 'redisCommands'))} commands, ${figure(of('No hits', 'redisMicros'))} µs`,
      ],
      ...(['Steady hits', 'Hits at full rate'] as const).map((name) => [
        name,
        figure(of(name, 'replays')),
        figure(of(name, 'hits')),
        `${figure(of(name, 'p99'), 1)} ms`,
      ]),
    ],
    targets: [
      atLeast('Replays a second, beside steady hits', of('Steady hits', 'replays'), 3000, ''),
      under('p99 of those hits', of('Steady hits', 'p99'), 50, ' ms', 1),
    ],
    raw: samples,
  };
}
