import { authority } from '../../settings/host';
import { printable } from '../output';
import type { Failure, Row } from './tally';

const HEADINGS = ['HOST', 'PROTOCOL', 'COUNT', 'ROUTE', 'REASON'];

/** The rows as text: a line for each, and under it a line for each of its failures. */
export function formatTable(rows: Row[]): string {
  if (rows.length === 0) return 'proxywide: no connection was seen\n';
  const cells = rows.map((row) => [authority(row), row.protocol, String(row.count), row.route, row.reason]);
  const widths = HEADINGS.map((heading, column) =>
    cells.reduce((widest, line) => Math.max(widest, line[column]?.length ?? 0), heading.length),
  );
  const align = (line: string[] = []): string =>
    line
      .map((cell, column) => cell.padEnd(widths[column] ?? 0))
      .join('  ')
      .trimEnd();
  const lines = rows.flatMap((row, at) => [align(cells[at]), ...row.failures.map(describeFailure)]);
  return `\n${[align(HEADINGS), ...lines].map(printable).join('\n')}\n`;
}

function describeFailure({ code, message, count }: Failure): string {
  return `  failed ${count === 1 ? 'once' : `${count} times`}: ${code ? `${code}: ` : ''}${message}`;
}
