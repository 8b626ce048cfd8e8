import { parseArgs } from 'node:util';

const NUMBERS = {
  rounds: { fallback: 15, help: 'interleaved rounds of each comparison' },
  seconds: { fallback: 1, help: 'length of one round' },
  rows: {
    fallback: 100_000,
    help: 'active rows, at most 100000 (rows, large-table, each also on PostgreSQL; replays and release use a share)',
  },
  urls: { fallback: 1_000_000, help: 'distinct URLs (soak)' },
  'soak-seconds': { fallback: 600, help: 'mixed load after those (soak)' },
  'order-lines': { fallback: 1_000_000, help: "size of the demo's shop (report, track-report)" },
  'ttl-seconds': { fallback: 12, help: "every contender's TTL (report)" },
  'report-seconds': { fallback: 90, help: 'traffic at each rate of writes (track-report)' },
  dependents: { fallback: 100_000, help: 'entries that have read the written table (track-writes)' },
  'tracked-rows': { fallback: 1_000_000, help: 'active rows (track-rows)' },
};

export type BenchOptions = Record<keyof typeof NUMBERS, number> & {
  suites: string[];
  help: boolean;
  record: boolean;
  profile?: string;
};

export function usage(suites: string[]): string {
  return [
    'npm run bench -- [suite...] [options]',
    `Suites, all by default: ${suites.join(', ')}`,
    ...Object.entries(NUMBERS).map(([name, { fallback, help }]) => `  --${`${name} N`.padEnd(18)}${help}; ${fallback}`),
    "  --profile DIR       write each app's CPU profile there",
    '  --record            keep the results in apps/bench/results and put them in docs/performance.md',
  ].join('\n');
}

export function parseOptions(args: string[], known: string[]): BenchOptions {
  const { values, positionals } = parseArgs({
    args,
    allowPositionals: true,
    options: {
      ...Object.fromEntries(Object.keys(NUMBERS).map((name) => [name, { type: 'string' } as const])),
      help: { type: 'boolean', default: false },
      record: { type: 'boolean', default: false },
      profile: { type: 'string' },
    },
  });
  const unknown = positionals.find((name) => !known.includes(name));
  if (unknown !== undefined) throw new Error(`There is no suite "${unknown}". Choose from ${known.join(', ')}.`);
  const numbers = Object.entries(NUMBERS).map(([name, { fallback }]) => {
    const given = (values as Record<string, unknown>)[name] as string | undefined;
    if (given === undefined || /^[1-9]\d*$/.test(given)) return [name, Number(given ?? fallback)];
    throw new Error(`--${name} must be a whole number above 0, not "${given}".`);
  });
  const options = {
    ...values,
    ...Object.fromEntries(numbers),
    suites: positionals.length > 0 ? positionals : known,
  } as BenchOptions;
  if (options.rows < 10 || options.rows > NUMBERS.rows.fallback)
    throw new Error(`--rows must be from 10 to ${NUMBERS.rows.fallback}, which is what the app's handlers can hold.`);
  return options;
}
