import { type Entrant, entrantName, FIELD, type HitRow, rowName } from '../suites/hits.suite.js';
import { figure } from './result.js';

const [LABELS, BARS, VALUES] = [245, 240, 70];
const [BAR, STEP, TITLE, TOP] = [16, 22, 34, 40];
const PANEL_HEIGHT = TITLE + FIELD.length * STEP + 10;
const [WIDTH, HEIGHT] = [LABELS + 2 * (BARS + VALUES), TOP + 2 * PANEL_HEIGHT];

const colourOf = (entrant: Entrant): string =>
  entrant.startsWith('none') ? '#57606a' : entrant.startsWith('ours') ? '#0969da' : '#d4a72c';

/** Adapters go down and sizes across. Each panel has its own scale. */
function panel(row: HitRow, index: number): string[] {
  const [left, top] = [LABELS + (index % 2) * (BARS + VALUES), TOP + Math.floor(index / 2) * PANEL_HEIGHT];
  const most = Math.max(...FIELD.map((entrant) => row.speeds[entrant].perSecond));
  const bars = FIELD.flatMap((entrant, at) => {
    const { perSecond } = row.speeds[entrant];
    const [y, width] = [top + TITLE + at * STEP, Math.max(1, Math.round((BARS * perSecond) / most))];
    const name = entrantName(entrant).replaceAll('`', '');
    return [
      ...(index % 2 === 0 ? [`<text x="${left - 10}" y="${y + 12}" text-anchor="end">${name}</text>`] : []),
      `<rect x="${left}" y="${y}" width="${width}" height="${BAR}" fill="${colourOf(entrant)}"/>`,
      `<text x="${left + width + 6}" y="${y + 12}">${figure(perSecond)}</text>`,
    ];
  });
  return [`<text x="${left}" y="${top + 24}" font-weight="bold">${rowName(row)}</text>`, ...bars];
}

export function hitsChart(rows: HitRow[]): string {
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${HEIGHT}" viewBox="0 0 ${WIDTH} ${HEIGHT}" font-family="sans-serif" font-size="12" fill="#1f2328">`,
    `<rect width="${WIDTH}" height="${HEIGHT}" fill="#fff"/>`,
    '<text x="16" y="26" font-size="15" font-weight="bold">Hits a second on one URL (longer is better)</text>',
    ...rows.flatMap(panel),
    '</svg>\n',
  ].join('\n');
}
