import { setTimeout as pause } from 'node:timers/promises';
import { until } from '../../../../../test/support/wait.js';
import { ROW_HANDLERS, rowPath } from '../../apps/payload.js';
import type { AppProcess } from '../../harness/app.process.js';
import { callAll } from '../../harness/client.js';
import type { Rig } from '../../harness/rig.js';
import { counterDatabase, launchFleet, outlastTrial, TICK_MS } from '../../harness/tracked-fleet.js';
import { atMost, figure, megabytes, type Result, time, under } from '../../report/result.js';

const BATCH = 10_000;
/** Holds one check of each handler, and two recounts of the table. */
const REST_SECONDS = 30;

interface Cost {
  rows: number;
  /** From the first call until both replicas hold every row and have checked its entry, less the rests. */
  settleMs: number;
  /** Of the replica that needs more. */
  heap: number;
  restCpu: number;
  restRuns: number;
}

async function record(replicas: AppProcess[], from: number, to: number): Promise<void> {
  for (let start = from; start < to; start += BATCH) {
    const calls = Array.from({ length: Math.min(BATCH, to - start) }, (_, at) => ({ path: rowPath(start + at) }));
    const half = Math.ceil(calls.length / 2);
    await Promise.all(replicas.map((app, at) => callAll(app, calls.slice(at * half, (at + 1) * half))));
  }
}

/** A row that a replica has only just read is looked at on its next tick, so the queues must drain once more. */
async function settle(replicas: AppProcess[], rows: number): Promise<void> {
  const isDrained = async (): Promise<boolean> =>
    (await Promise.all(replicas.map((app) => app.state()))).every((state) => state.rows === rows && state.busy === 0);
  const patience = { timeout: 900_000, interval: 200, what: `${rows} rows to settle` };
  await until(isDrained, patience);
  await pause(TICK_MS);
  await until(isDrained, patience);
}

async function heapOf(replicas: AppProcess[]): Promise<number> {
  return Math.max(...(await Promise.all(replicas.map((app) => app.memory()))).map(({ heap }) => heap));
}

async function rest(replicas: AppProcess[]): Promise<Pick<Cost, 'restCpu' | 'restRuns' | 'heap'>> {
  const before = await Promise.all(replicas.map((app) => app.vitals()));
  await pause(REST_SECONDS * 1000);
  const after = await Promise.all(replicas.map((app) => app.vitals()));
  return {
    restCpu: Math.max(...after.map(({ cpuMs }, at) => cpuMs - before[at]!.cpuMs)) / REST_SECONDS / 10,
    restRuns: after.reduce((sum, { handlerRuns }, at) => sum + handlerRuns - before[at]!.handlerRuns, 0),
    heap: await heapOf(replicas),
  };
}

/** What rows cost two refreshing replicas while no table changes, with a tenth of them and with all. */
export async function trackRows(rig: Rig): Promise<Result> {
  const most = Math.max(rig.options['tracked-rows'], 20 * ROW_HANDLERS);
  // Near its cap a handler's rows are counted after each insert, which only the larger table would pay for.
  const options = { refresh: { maxPerHandler: 2 * Math.ceil(most / ROW_HANDLERS) } };
  const database = await counterDatabase(rig.mariaDb);
  const replicas = await launchFleet(rig, database, 2, { app: 'quiet-rows', track: true, options });
  // One call of each handler is in use, and takes it through its first ticks.
  const inUse = Array.from({ length: ROW_HANDLERS }, (_, row) => ({ path: rowPath(row) }));
  await outlastTrial(replicas, 'Rows', () => Promise.all(replicas.map((app) => callAll(app, inUse))));
  const heapAtFirst = await heapOf(replicas);

  const costs: Cost[] = [];
  for (const rows of [Math.round(most / 10), most]) {
    const { rows: from, settleMs: earlierMs } = costs.at(-1) ?? { rows: ROW_HANDLERS, settleMs: 0 };
    const startedAt = performance.now();
    await record(replicas, from, rows);
    await settle(replicas, rows);
    costs.push({ rows, settleMs: earlierMs + performance.now() - startedAt, ...(await rest(replicas)) });
  }
  const [some, all] = costs as [Cost, Cost];
  const name = `\`track\`, ${figure(all.rows)} rows`;
  return {
    table: [
      ['Active rows', 'To record and settle', 'Heap', 'Share of a core at rest', `Runs in ${REST_SECONDS} s`],
      ...costs.map(({ rows, settleMs, heap, restCpu, restRuns }) => [
        figure(rows),
        time(settleMs),
        megabytes(heap),
        `${figure(restCpu, 2)}%`,
        figure(restRuns),
      ]),
    ],
    targets: [
      under(`${name}: share of a core at rest`, all.restCpu, 5, '%', 2),
      atMost(`${name} against a tenth: time to record and settle`, all.settleMs / some.settleMs, 10, '×', 1),
      atMost(`${name} against a tenth: heap`, (all.heap - heapAtFirst) / (some.heap - heapAtFirst), 10, '×', 1),
    ],
    raw: costs,
  };
}
