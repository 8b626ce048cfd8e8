import { PAYLOADS, type Size } from '../apps/payload.js';
import type { AppProcess } from './app.process.js';
import { callAll } from './client.js';
import type { BenchOptions } from './options.js';
import { type Call, wrk } from './wrk.js';

export function percentile(values: number[], share: number): number {
  return values.toSorted((a, b) => a - b)[Math.max(0, Math.ceil(share * values.length) - 1)] ?? NaN;
}

export function median(values: number[]): number {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1]! + sorted[sorted.length >> 1]!) / 2;
}

/** The median of each round's own ratio, which a machine whose speed drifts moves less than a ratio of medians. */
export function ratio(rates: number[], others: number[]): number {
  return median(rates.map((rate, round) => rate / others[round]!));
}

/** Runs each entrant once a round, after one round that is thrown away. Each round starts with the next entrant. */
export async function interleave<Name extends string, Result>(
  rounds: number,
  entrants: Record<Name, () => Promise<Result>>,
): Promise<Record<Name, Result[]>> {
  const names = Object.keys(entrants) as Name[];
  const results = Object.fromEntries(names.map((name) => [name, [] as Result[]])) as Record<Name, Result[]>;
  for (let round = 0; round <= rounds; round++) {
    for (const at of names.keys()) {
      const name = names[(at + round) % names.length]!;
      const result = await entrants[name]();
      if (round > 0) results[name].push(result);
    }
  }
  return results;
}

/** Medians, and each round's requests a second. */
export interface Speed {
  perSecond: number;
  cpuMicros: number;
  rounds: number[];
}

/** Above this share of requests, a handler's runs are misses and not refreshes. */
const MOST_RUNS = 0.25;

/** For the compiler, before the round that is thrown away. Express needs longer to see as many requests. */
const WARM_UP_SECONDS = { express: 6, fastify: 3 };
const warmed = new WeakSet<AppProcess>();

/** Compares the hits of several apps, all of which must give the payload of that size before and after. */
export async function race<Name extends string>(
  { rounds, seconds }: Pick<BenchOptions, 'rounds' | 'seconds'>,
  size: Size,
  entrants: Record<Name, [AppProcess, Call[]]>,
): Promise<Record<Name, Speed>> {
  const lanes = Object.entries<[AppProcess, Call[]]>(entrants);
  const checkBodies = async (): Promise<void> => {
    for (const [, [app, calls]] of lanes) await callAll(app, calls, JSON.stringify(PAYLOADS[size]));
  };
  await checkBodies();
  for (const [, [app, calls]] of lanes) {
    if (!warmed.has(app)) await wrk(app, calls, WARM_UP_SECONDS[app.spec.adapter]);
    warmed.add(app);
  }
  const loads = await interleave(
    rounds,
    Object.fromEntries(lanes.map(([name, [app, calls]]) => [name, () => wrk(app, calls, seconds)])),
  );
  await checkBodies();
  const speeds = Object.entries(loads).map(([name, each]): [string, Speed] => {
    if (median(each.map(({ handlerRuns, requests }) => handlerRuns / requests)) > MOST_RUNS)
      throw new Error(`${name} ran its handler too often for these to be hits.`);
    const rates = each.map(({ perSecond }) => Math.round(perSecond));
    return [name, { perSecond: median(rates), cpuMicros: median(each.map((load) => load.cpuMicros)), rounds: rates }];
  });
  return Object.fromEntries(speeds) as Record<Name, Speed>;
}
