import { createReadStream, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { codeOf } from '../common/errors';
import type { TraceRecord } from '../hooks/under-run';
import { OWN_PROXY } from '../routing/decision';
import type { Router } from '../routing/router';
import { targetOfUrl } from '../routing/target';
import { type Address, authority, parseAuthority } from '../settings/host';
import { UsageError, complain, printable } from './output';
import { run } from './run';

/** `proxywide trace`: runs a command as `run` does, then says where it connected and by which route. */
export function trace(router: Router, commandLine: string[], jsonFile: string | undefined): Promise<number> {
  if (commandLine.length === 0) throw new UsageError('trace needs a command: proxywide trace -- npm install');
  // Fail now if the file cannot be written, and not after a long command.
  if (jsonFile !== undefined && !save(jsonFile, '')) return Promise.resolve(1);
  let records = '';
  return run(router, commandLine, {
    begin(folder) {
      records = join(folder, 'trace');
      writeFileSync(records, '', { mode: 0o600 });
      return records;
    },
    async report({ relayPort, ending, isOutlived }) {
      const connections = await readRows(records, new Tally(relayPort, router.bypassRules()?.name));
      process.stderr.write(formatTable(connections));
      if (isOutlived)
        complain('the command left something running; what that connects to from now on is not listed');
      if (jsonFile !== undefined)
        save(jsonFile, `${JSON.stringify({ exitCode: ending.code, connections }, undefined, 2)}\n`);
    },
  });
}

async function readRows(path: string, tally: Tally): Promise<Row[]> {
  try {
    for await (const line of createInterface({ input: createReadStream(path) })) {
      // The last line may be one that a process is still writing.
      if (line.endsWith('}')) tally.add(JSON.parse(line) as TraceRecord);
    }
  } catch (error) {
    complain(
      `the list is not complete: ${path} cannot be read (${codeOf(error) ?? 'damaged'}). Leave it in place.`,
    );
  }
  return tally.rows();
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
  readonly reason: string;
  count: number;
  readonly failures: Failure[];
}

type RecordOf<Kind> = Extract<TraceRecord, { kind: Kind }>;

/**
 * Sums up the records of the relay and of each Node process. The relay knows the real route of all that it
 * carries. A Node process knows what it sent direct, and how many requests shared each tunnel.
 */
class Tally {
  readonly #relay: string;
  readonly #bypassName: string;
  /** By `host:port`. */
  readonly #rows = new Map<string, Row[]>();
  readonly #failures = new Map<string, Failure[]>();
  /** The route of each connection that was made. */
  readonly #taken = new Map<string, string[]>();
  /** Requests that Node processes sent into tunnels, less the tunnels, which the relay has counted. */
  readonly #reused = new Map<string, number>();

  /** `bypassName` is that of the setting with the bypass rules, which a Node process knows only as an option. */
  constructor(relayPort: number | undefined, bypassName = 'noProxy') {
    this.#relay = `127.0.0.1:${relayPort}`;
    this.#bypassName = bypassName;
  }

  add(record: TraceRecord): void {
    if (record.kind === 'route') this.#addRoute(record);
    else if (record.kind === 'failure') this.#addFailure(record);
    else this.#addConnection(record);
  }

  /** Sorted by host and port. */
  rows(): Row[] {
    const targets = new Set([...this.#rows.keys(), ...this.#failures.keys()]);
    return [...targets]
      .flatMap((target) => this.#rowsOf(target))
      .sort((a, b) => a.host.localeCompare(b.host, 'en') || a.port - b.port);
  }

  #rowsOf(target: string): Row[] {
    const [first = unrouted(target), ...others] = this.#rows.get(target) ?? [];
    if (!first) return [];
    const count = first.count + Math.max(0, this.#reused.get(target) ?? 0);
    const rows = [{ ...first, count, failures: this.#failures.get(target) ?? [] }, ...others];
    return rows.flatMap((row) => byRouteTaken(row, this.#taken.get(target) ?? []));
  }

  #addConnection({ target, route, reason }: RecordOf<'connect'>): void {
    if (this.#isRelay(route)) return this.#reuse(target, -1);
    if (reason === OWN_PROXY.reason)
      this.#addRoute({ kind: 'route', url: `tcp://${target}`, routes: [route], reason });
    else listIn(this.#taken, target).push(route);
  }

  #addRoute({ url, routes, reason: given }: RecordOf<'route'>): void {
    if (!URL.canParse(url)) return;
    const { scheme: protocol, host, port } = targetOfUrl(new URL(url));
    const target = authority({ host, port });
    if (target === this.#relay) return;
    // The relay sees each plain request for itself.
    if (this.#isRelay(routes[0])) return protocol === 'http' ? undefined : this.#reuse(target, 1);
    const route = routes.join(', ');
    const reason = given.replace(/^noProxy(?= entry)/, () => this.#bypassName);
    const rows = listIn(this.#rows, target);
    const row = rows.find(
      (other) => other.route === route && other.reason === reason && other.protocol === protocol,
    );
    if (row) row.count++;
    else rows.push({ host, port, protocol, route, reason, count: 1, failures: [] });
  }

  #addFailure({ target, code, message: given, proxy }: RecordOf<'failure'>): void {
    // The relay has recorded why it refused.
    if (this.#isRelay(proxy) && code === 'ERR_PROXY_REFUSED') return this.#reuse(target, -1);
    if (target === this.#relay) return;
    const message = withoutPaths(given, parseAuthority(target)?.host ?? '');
    const failures = listIn(this.#failures, target);
    const failure = failures.find((other) => other.message === message);
    if (failure) failure.count++;
    else failures.push({ code, message, count: 1 });
  }

  #isRelay(proxy: string | undefined): boolean {
    return proxy?.endsWith(`@${this.#relay}`) === true;
  }

  #reuse(target: string, change: number): void {
    this.#reused.set(target, (this.#reused.get(target) ?? 0) + change);
  }
}

function listIn<Item>(lists: Map<string, Item[]>, key: string): Item[] {
  if (!lists.has(key)) lists.set(key, []);
  return lists.get(key) as Item[];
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

/** The row of a target that failed before a route was chosen. */
function unrouted(target: string): Row | undefined {
  const address = parseAuthority(target);
  if (!address) return undefined;
  return { ...address, protocol: 'tcp', route: 'none', reason: 'it failed first', count: 1, failures: [] };
}

/** Cuts the path and query from this host's URLs in a message. A PAC script's error may quote them. */
function withoutPaths(message: string, host: string): string {
  return message.replace(/(\w+:\/\/[^\s/?#]+)[/?#][^\s"]*/g, (url, origin: string) =>
    origin.includes(host) ? origin : url,
  );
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
