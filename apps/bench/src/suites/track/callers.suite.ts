import { ADAPTERS } from '../../apps/app-spec.js';
import type { AppProcess } from '../../harness/app.process.js';
import { callAll } from '../../harness/client.js';
import type { Rig } from '../../harness/rig.js';
import { race, ratio } from '../../harness/rounds.js';
import { counterDatabase, launchFleet, outlastTrial } from '../../harness/tracked-fleet.js';
import { adapterName, atLeast, figure, type Result } from '../../report/result.js';
import { asEachUser } from '../callers.suite.js';

/** Enough calls to take a handler through its first ticks. */
const TRIAL_USERS = 10;

/** Each user's own entry against one shared entry, with `track`. A hit asks no database, so one server is enough. */
export async function trackCallers(rig: Rig): Promise<Result> {
  const [shared, own] = [asEachUser('/guarded/shared'), asEachUser('/guarded/own')];
  const apps = await Promise.all(
    ADAPTERS.map(async (adapter): Promise<AppProcess> => {
      const [app] = await launchFleet(rig, await counterDatabase(rig.mariaDb), 1, {
        app: 'callers',
        adapter,
        track: true,
      });
      await outlastTrial([app!], 'Guarded', () => callAll(app!, [shared[0]!, ...own.slice(0, TRIAL_USERS)]));
      return app!;
    }),
  );
  const rows = [];
  for (const app of apps) {
    const speeds = await race(rig.options, '1 KB', { shared: [app, shared], own: [app, own] });
    rows.push({ name: adapterName(app.spec.adapter), ...speeds });
    await app.end();
  }
  return {
    table: [
      ['', "`scope: 'shared'`", "`scope: 'caller'`"],
      ...rows.map((row) => [row.name, figure(row.shared.perSecond), figure(row.own.perSecond)]),
    ],
    targets: rows.map((row) =>
      atLeast(
        `\`track\`, ${row.name}: per-caller hits against shared hits`,
        ratio(row.own.rounds, row.shared.rounds),
        0.85,
      ),
    ),
    raw: rows,
  };
}
