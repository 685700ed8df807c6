import { type ChildProcess, type SpawnOptions, spawn } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, readlinkSync } from 'node:fs';
import { constants } from 'node:os';
import { isatty } from 'node:tty';
import { attempt } from '../../common/attempt';
import { codeOf, messageOf } from '../../common/errors';
import { lazy } from '../../common/lazy';
import { type Environment, rawVariable } from '../../settings/variables';
import { complain, printable } from '../output';

const loadCrossSpawn = lazy(() => require('cross-spawn') as typeof import('cross-spawn'));
const loadInspector = lazy(() => require('node:inspector') as typeof import('node:inspector'));

const isWindows = process.platform === 'win32';
const SIGNALS: readonly NodeJS.Signals[] = isWindows
  ? ['SIGINT', 'SIGBREAK', 'SIGHUP']
  : ['SIGINT', 'SIGQUIT', 'SIGTERM', 'SIGHUP', 'SIGUSR1', 'SIGUSR2', 'SIGALRM'];

/** Read as this file loads, before `run` has opened anything. */
const listInherited = inheritedDescriptors();

/** How a command ended. One that was killed has the code that a shell would give. */
export interface Ending {
  readonly code: number;
  readonly signal: NodeJS.Signals | null;
}

/** Runs a command on our streams, passes signals on to it, and resolves when it has ended. */
export async function supervise(command: string, args: readonly string[], env: Environment): Promise<Ending> {
  let child: ChildProcess | undefined;
  const passOn = (signal: NodeJS.Signals): unknown => isFromTerminal(signal) || child?.kill(signal);
  for (const signal of SIGNALS) process.on(signal, passOn);
  try {
    child = start(command, args, env);
    const [code, signal] = (await once(child, 'exit')) as [number | null, NodeJS.Signals | null];
    return { code: code ?? 128 + constants.signals[signal as NodeJS.Signals], signal };
  } catch (error) {
    const cause = codeOf(error)
      ? `(${codeOf(error)}); check its name and your PATH`
      : `(${messageOf(error)})`;
    complain(printable(`cannot run ${command} ${cause}`));
    return { code: 1, signal: null };
  } finally {
    for (const signal of SIGNALS) process.off(signal, passOn);
  }
}

/** Ends this process by the signal that killed the command, so that our parent sees it. Else returns the exit code. */
export function endAs({ code, signal }: Ending): number {
  // To Node, SIGUSR1 means "start the debugger".
  if (signal && signal !== 'SIGUSR1') process.kill(process.pid, signal);
  return code;
}

function start(command: string, args: readonly string[], env: Environment): ChildProcess {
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
  return isWindows ? loadCrossSpawn()(command, args, options) : spawn(command, args, options);
}

/** Whether the terminal has sent the command this signal too. Passing it on would count as a second Ctrl-C. */
function isFromTerminal(signal: NodeJS.Signals): boolean {
  return isWindows || (isatty(0) && (signal === 'SIGINT' || signal === 'SIGQUIT'));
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
  const found = [...ours].filter(([fd, target]) => fd > 2 && isInherited(target));
  // One that the inspector or another preload opened looks the same, and may be closed at any time.
  return () => found.filter(([fd, target]) => targetOf(`/proc/self/fd/${fd}`) === target).map(([fd]) => fd);
}

/** What each descriptor of a process refers to. Empty without `/proc`, and for another user's process. */
function descriptorsOf(pid: string): Map<number, string> {
  const found = new Map<number, string>();
  for (const fd of attempt(() => readdirSync(`/proc/${pid}/fd`)) ?? []) {
    const target = targetOf(`/proc/${pid}/fd/${fd}`);
    if (target !== undefined) found.set(Number(fd), target);
  }
  return found;
}

/** What a descriptor refers to. Undefined if it has been closed. */
function targetOf(link: string): string | undefined {
  return attempt(() => readlinkSync(link));
}
