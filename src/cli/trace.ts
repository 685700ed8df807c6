import { createReadStream, writeFileSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { codeOf } from '../common/errors';
import type { TraceRecord } from '../hooks/under-run';
import { OWN_PROXY } from '../routing/decision';
import type { Router } from '../routing/router';
import { type Address, authority, parseAuthority } from '../settings/host';
import { UsageError, complain, printable } from './output';
import { run } from './run';

/** `proxywide trace`: runs a command as `run` does, then says where it connected and by which route. */
export function trace(router: Router, commandLine: string[], jsonFile: string | undefined): Promise<number> {
  if (commandLine.length === 0) throw new UsageError('trace needs a command: proxywide trace -- npm install');
  // Fail now if the file cannot be written, and not after a long command.
  if (jsonFile !== undefined && !save(jsonFile, '')) return Promise.resolve(1);
  return run(router, commandLine, async ({ records, relay, exitCode, isOutlived }) => {
    const connections = await readRows(records, relay);
    // A Node process knows the setting with the bypass rules only as an option.
    for (const row of connections)
      row.reason = row.reason.replace(/^noProxy(?= entry)/, (option) => router.bypassRules()?.name ?? option);
    process.stderr.write(formatTable(connections));
    if (isOutlived)
      complain('the command left something running; what that connects to from now on is not listed');
    if (jsonFile !== undefined)
      save(jsonFile, `${JSON.stringify({ exitCode, connections }, undefined, 2)}\n`);
  });
}

/** The rows for a file of records, sorted by host and port. `relay` is the address of the command's relay. */
async function readRows(path: string, relay?: string): Promise<Row[]> {
  const tallies = new Map<string, Tally>();
  try {
    for await (const line of createInterface({ input: createReadStream(path) })) {
      // The last line may be one that a process is still writing.
      if (!line.endsWith('}')) continue;
      const record = JSON.parse(line) as TraceRecord;
      const address = parseAuthority(record.target);
      if (!address || record.target === relay) continue;
      const tally = tallies.get(record.target) ?? new Tally(address);
      tallies.set(record.target, tally);
      tally.add(record, record.route?.endsWith(`@${relay}`));
    }
  } catch (error) {
    complain(
      `the list is not complete: ${path} cannot be read (${codeOf(error) ?? 'damaged'}). Leave it in place.`,
    );
  }
  const rows = [...tallies.values()].flatMap((tally) => tally.rows());
  return rows.sort((a, b) => a.host.localeCompare(b.host, 'en') || a.port - b.port);
}

function save(path: string, text: string): boolean {
  try {
    writeFileSync(path, text, { mode: 0o600 });
    return true;
  } catch (error) {
    complain(`cannot write ${path} (${codeOf(error)}); give --json another file`);
    return false;
  }
}

interface Failure {
  readonly code: string | undefined;
  /** The cause and the remedy. */
  readonly message: string;
  count: number;
}

/** One target, reached by one route for one reason. */
interface Row extends Address {
  /** `http`, `https`, `ws`, `wss`, or `tcp` for anything else. */
  readonly protocol: string;
  /** The route that was taken, or all that were tried if none worked. */
  readonly route: string;
  reason: string;
  count: number;
  readonly failures: Failure[];
}

/**
 * Sums up the records for one target. The relay knows the real route of all that it carries. A Node process knows
 * what it sent direct, and how many requests shared each tunnel.
 */
class Tally {
  readonly #address: Address;
  readonly #rows = new Map<string, Row>();
  readonly #failures: Failure[] = [];
  /** The route of each connection that was made. */
  readonly #taken: string[] = [];
  /** Requests that Node processes sent into tunnels, less the tunnels, which the relay has counted. */
  #reused = 0;

  constructor(address: Address) {
    this.#address = address;
  }

  /** `isViaRelay` marks what a Node process sent to the relay, which has recorded plain requests and refusals itself. */
  add(record: TraceRecord, isViaRelay = false): void {
    if (isViaRelay && record.kind === 'route') this.#reused += record.protocol === 'http' ? 0 : 1;
    else if (isViaRelay && (record.kind !== 'failure' || record.code === 'ERR_PROXY_REFUSED')) this.#reused--;
    else if (record.kind === 'failure') this.#countFailure(record.code, record.message);
    else if (record.kind === 'route') this.#count(record.protocol, record.route, record.reason);
    else if (record.reason === OWN_PROXY.reason) this.#count('tcp', record.route, record.reason);
    else this.#taken.push(record.route);
  }

  rows(): Row[] {
    if (this.#rows.size === 0 && this.#failures.length > 0) this.#count('tcp', 'none', 'it failed first');
    const [first, ...others] = this.#rows.values();
    if (!first) return [];
    // That a 403 may be the proxy's is no news once the proxy has said so.
    const isRefused = this.#failures.some(({ code }) => code === 'ERR_PROXY_REFUSED');
    const failures = this.#failures.filter(({ code }) => !isRefused || code !== 'HTTP 403');
    const count = first.count + Math.max(0, this.#reused);
    return [{ ...first, count, failures }, ...others].flatMap((row) => byRouteTaken(row, this.#taken));
  }

  #count(protocol: string, route: string, reason: string): void {
    const key = `${protocol} ${route} ${reason}`;
    const count = (this.#rows.get(key)?.count ?? 0) + 1;
    this.#rows.set(key, { ...this.#address, protocol, route, reason, count, failures: [] });
  }

  #countFailure(code: string | undefined, given: string): void {
    // A PAC script's error may quote the URL, whose path and query are cut.
    const message = given.replace(/(\w+:\/\/[^\s/?#]+)[/?#][^\s"]*/g, (url, origin: string) =>
      origin.includes(this.#address.host) ? origin : url,
    );
    const failure = this.#failures.find((other) => other.message === message);
    if (failure) failure.count++;
    else this.#failures.push({ code, message, count: 1 });
  }
}

/** Parts a row that lists several routes into one for each that was taken. Reused connections count with the first. */
function byRouteTaken(row: Row, taken: string[]): Row[] {
  const listed = row.route.split(', ');
  const [first, ...others] = listed
    .map((route) => ({ ...row, route, count: taken.filter((each) => each === route).length, failures: [] }))
    .filter(({ count }) => count > 0);
  if (!first || listed.length === 1) return [row];
  const count = others.reduce((left, other) => left - other.count, row.count);
  return [{ ...first, count: Math.max(count, first.count), failures: row.failures }, ...others];
}

const HEADINGS = ['HOST', 'PROTOCOL', 'COUNT', 'ROUTE', 'REASON'];

/** The rows as text: a line for each, and under it a line for each of its failures. */
function formatTable(rows: Row[]): string {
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
