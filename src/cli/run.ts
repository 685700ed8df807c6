import { type ChildProcess, type SpawnOptions, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, readdirSync, readlinkSync, writeFileSync } from 'node:fs';
import { constants, tmpdir } from 'node:os';
import { join } from 'node:path';
import { isatty } from 'node:tty';
import { attempt, codeOf, messageOf } from '../common/errors';
import { lazy } from '../common/lazy';
import { preloadCommand } from '../hooks/children/start';
import type { Command } from '../internals/child-process';
import type { Router } from '../routing/router';
import type { Config } from '../settings/config';
import { preloadPath } from '../settings/preload';
import { type Environment, rawVariable, withVariables } from '../settings/variables';
import { UsageError, complain, printable } from './output';
import { relayedEnvironment } from './run/environment';
import { Keeper } from './run/keeper';

const loadBundles = lazy(() => require('./run/bundles') as typeof import('./run/bundles'));
const loadExplain = lazy(() => require('./explain') as typeof import('./explain'));
const loadCrossSpawn = lazy(() => require('cross-spawn') as typeof import('cross-spawn'));
const loadInspector = lazy(() => require('node:inspector') as typeof import('node:inspector'));

const isWindows = process.platform === 'win32';
const SIGNALS: readonly NodeJS.Signals[] = isWindows
  ? ['SIGINT', 'SIGBREAK', 'SIGHUP']
  : ['SIGINT', 'SIGQUIT', 'SIGTERM', 'SIGHUP', 'SIGUSR1', 'SIGUSR2', 'SIGALRM'];

/** Read as this file loads, before `run` has opened anything. */
const listInherited = inheritedDescriptors();

/** How a command ended. One that was killed has the code that a shell would give. */
interface Ending {
  readonly code: number;
  readonly signal: NodeJS.Signals | null;
}

/** What `trace` does when the command has ended, while the file of `records` is still there. */
type Report = (outcome: {
  records: string;
  relay?: string;
  exitCode: number;
  isOutlived: boolean;
}) => Promise<void>;

/** `proxywide run`: runs a command with a relay for its proxy, and ends as the command does. */
export async function run(router: Router, commandLine: string[], report?: Report): Promise<number> {
  if (commandLine.length === 0)
    throw new UsageError('run needs a command: proxywide run -- curl https://example.com');
  const { settings } = router;
  const hasProxy = settings.proxySources().length > 0;
  if (!hasProxy) complain(loadExplain().noProxyNotice(settings));
  const { code, signal } =
    hasProxy || report || settings.addsCertificates()
      ? await runWithKeeper(router, commandLine, report)
      : await supervise(withPreload(commandLine, process.env, settings, 'offered'));
  // Our parent sees the signal that killed the command. To Node, SIGUSR1 means "start the debugger".
  if (signal && signal !== 'SIGUSR1') process.kill(process.pid, signal);
  return code;
}

async function runWithKeeper(router: Router, commandLine: string[], report?: Report): Promise<Ending> {
  const { settings } = router;
  const needsRelay = report !== undefined || settings.proxySources().length > 0;
  const needsFolder = report !== undefined || settings.addsCertificates() || isWindows;
  const folder = needsFolder ? makeFolder(report !== undefined) : undefined;
  const trace = report && folder && join(folder, 'trace');
  if (trace) writeFileSync(trace, '', { mode: 0o600 });
  // Windows does not show a process's environment, so there each Node program leaves its ID, and its children's, here.
  const files = { trace, members: folder && isWindows ? mkdtempSync(join(folder, 'members-')) : undefined };
  const keeper = new Keeper();
  try {
    const starting = keeper.start({ needsRelay, folder, ...files });
    // The bundles are written while the keeper starts.
    const trust = folder && settings.addsCertificates() ? trustVariables(settings, folder) : {};
    const relay = await starting;
    const env = withVariables(relayedEnvironment(router, relay, files), trust);
    const ending = await supervise(withPreload(commandLine, env, settings, 'wanted'));
    const isOutlived = await keeper.commandEnded();
    if (trace) await report({ records: trace, relay: relay?.host, exitCode: ending.code, isOutlived });
    return ending;
  } finally {
    await keeper.release();
  }
}

function makeFolder(isEssential: boolean): string | undefined {
  try {
    return mkdtempSync(join(tmpdir(), 'proxywide-run-'));
  } catch (error) {
    const cause = `cannot make a folder in ${tmpdir()} (${codeOf(error)}); set TMPDIR to one that can be written to`;
    if (isEssential) throw new Error(cause, { cause: error });
    complain(`${cause}. Until then PROXYWIDE_CA reaches Node programs only.`);
    return undefined;
  }
}

/** The variables that name our CA bundles. A bad setting only warns, since many commands need no certificate. */
function trustVariables(settings: Config, folder: string): Environment {
  try {
    return loadBundles().writeBundles(settings, folder);
  } catch (error) {
    complain(messageOf(error));
    return {};
  }
}

/** The command, changed so that the Node programs in it get the preload, also where it sets `NODE_OPTIONS` itself. */
function withPreload(
  [file = '', ...given]: string[],
  env: Environment,
  settings: Config,
  need: 'wanted' | 'offered',
): Command {
  const preload = preloadPath();
  const command = { file, args: given, env, cwd: '.', verbatim: false };
  if (preload === undefined) return command;
  const { args, nodeOptions } = preloadCommand(command, { preload, need, file: settings.file });
  return { ...command, args, env: withVariables(env, { NODE_OPTIONS: nodeOptions }) };
}

/** Runs a command on our streams, passes signals on to it, and resolves when it has ended. */
async function supervise(command: Command): Promise<Ending> {
  let child: ChildProcess | undefined;
  // The terminal sends these to the command too. Passing one on would count as a second Ctrl-C.
  const fromTerminal = isWindows ? SIGNALS : isatty(0) ? ['SIGINT', 'SIGQUIT'] : [];
  const passOn = (signal: NodeJS.Signals): unknown => fromTerminal.includes(signal) || child?.kill(signal);
  for (const signal of SIGNALS) process.on(signal, passOn);
  try {
    child = start(command);
    const [code, signal] = (await once(child, 'exit')) as [number | null, NodeJS.Signals | null];
    return { code: code ?? 128 + constants.signals[signal as NodeJS.Signals], signal };
  } catch (error) {
    const cause = codeOf(error)
      ? `(${codeOf(error)}); check its name and your PATH`
      : `(${messageOf(error)})`;
    complain(printable(`cannot run ${command.file} ${cause}`));
    return { code: 1, signal: null };
  } finally {
    for (const signal of SIGNALS) process.off(signal, passOn);
  }
}

function start({ file, args, env }: Command): ChildProcess {
  // Node makes a pipe non-blocking when it first looks at process.stderr, as it does whenever a socket closes, and
  // the command shares that pipe: its writes would fail. Starting a child makes it blocking again, so look now.
  process.stderr.on('error', () => {});
  // The debugging port in NODE_OPTIONS is meant for the command.
  if (rawVariable('NODE_OPTIONS')?.includes('--inspect')) loadInspector().close();
  const inherited = listInherited();
  const stdio = Array.from({ length: Math.max(2, ...inherited) + 1 }, (_, fd) =>
    fd <= 2 || inherited.includes(fd) ? fd : 'ignore',
  );
  const options: SpawnOptions = { env, stdio };
  // Windows starts .cmd and .bat files only through cmd.exe, for which each argument must be escaped.
  return isWindows ? loadCrossSpawn()(file, args, options) : spawn(file, args, options);
}

/**
 * The file descriptors above stderr that we were started with, as by `3<file` or make's job server. Node closes
 * them in its children unless they are asked for. Only Linux tells them from Node's own; elsewhere there are none.
 *
 * Call it before this process opens a file or socket. The function that it returns lists those that are still open.
 */
function inheritedDescriptors(): () => number[] {
  const ours = descriptorsOf('self');
  const parents = new Set(descriptorsOf(String(process.ppid)).values());
  const count = (target: string): number => [...ours.values()].filter((other) => other === target).length;
  const isStandard = (target: string): boolean => [0, 1, 2].some((fd) => ours.get(fd) === target);
  const isInherited = (target: string): boolean => {
    if (target.startsWith('anon_inode:') || target.startsWith('/proc/')) return false;
    // Node holds both ends of each pipe that it has made for itself.
    return !target.startsWith('pipe:') || count(target) === 1 || parents.has(target) || isStandard(target);
  };
  const found = new Map([...ours].filter(([fd, target]) => fd > 2 && isInherited(target)));
  // One that the inspector or another preload opened looks the same, and may be closed at any time.
  return () => [...descriptorsOf('self')].flatMap(([fd, target]) => (found.get(fd) === target ? fd : []));
}

/** What each descriptor of a process refers to. Empty without `/proc`, and for another user's process. */
function descriptorsOf(pid: string): Map<number, string> {
  const found = new Map<number, string>();
  for (const fd of attempt(() => readdirSync(`/proc/${pid}/fd`)) ?? []) {
    const target = attempt(() => readlinkSync(`/proc/${pid}/fd/${fd}`));
    if (target !== undefined) found.set(Number(fd), target);
  }
  return found;
}
