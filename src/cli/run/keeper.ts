// The keeper is the process that holds the relay and the temporary files of `run`. Being a process of its own, it can
// stay for a download or daemon while `run` ends with the command, and no Ctrl-C reaches it.
import { type ChildProcess, execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, readdirSync, readlinkSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { attempt, codeOf, ignore } from '../../common/errors';
import { lazy } from '../../common/lazy';
import type { RunContext } from '../../settings/run-context';
import { rawVariable, withVariables } from '../../settings/variables';
import { complain } from '../output';

const loadRelay = lazy(() => require('../relay') as typeof import('../relay'));

/** The argument that makes the command line a keeper. It is no command for users. */
export const KEEPER_ARGUMENT = '--keeper';

const POLL_MS = 1000;
/** On Windows a Node program makes itself known only once it has started, so the keeper waits this long for one. */
const GRACE_MS = process.platform === 'win32' ? 5000 : 0;
/** Node's flags that open a debugging port, which is meant for the command. */
const INSPECT = /(?<!\S)--inspect\S*/g;

interface KeeperOptions extends Pick<RunContext, 'trace' | 'members'> {
  readonly needsRelay: boolean;
  /** The command's temporary folder, which the keeper removes. */
  readonly folder: string | undefined;
}

/** `run`'s handle on its keeper. */
export class Keeper {
  readonly #child: ChildProcess;
  /** Resolves to how it ended. */
  readonly #ended: Promise<unknown>;
  #state: 'unneeded' | 'serving' | 'staying' = 'unneeded';

  constructor() {
    const flags = process.execArgv.filter((flag) => !flag.startsWith('--inspect'));
    const child = spawn(process.execPath, [...flags, join(__dirname, 'cli.js'), KEEPER_ARGUMENT], {
      env: withVariables(process.env, { NODE_OPTIONS: rawVariable('NODE_OPTIONS')?.replace(INSPECT, '') }),
      // It gets none of our streams: a pipe that it held open would keep the reader waiting.
      stdio: ['ignore', 'pipe', 'pipe', 'ipc'],
      detached: true,
      windowsHide: true,
    });
    child.stdout?.on('data', (text: Buffer) => process.stdout.write(text));
    child.stderr?.on('data', (text: Buffer) => process.stderr.write(text));
    this.#child = child;
    this.#ended = once(child, 'exit').then(([code, signal]: unknown[]) => signal ?? code, codeOf);
    void this.#ended.then((how) => {
      if (this.#state === 'serving')
        complain(`the relay has ended (${String(how)}), so the command has lost its proxy. Run it again.`);
    });
  }

  /** Resolves to the relay's URL, with its one-time login, when that listens. */
  async start(options: KeeperOptions): Promise<URL | undefined> {
    const ready = await this.#ask<{ relay?: string }>(options);
    if (!ready) {
      if (options.folder) rmSync(options.folder, { recursive: true, force: true });
      throw new Error(`cannot start the relay (${String(await this.#ended)}); the command was not run`);
    }
    this.#state = 'serving';
    return ready.relay === undefined ? undefined : new URL(ready.relay);
  }

  /** Resolves to whether something that the command started is still running. */
  async commandEnded(): Promise<boolean> {
    const isOutlived = await this.#ask<boolean>({});
    this.#state = isOutlived || (isOutlived === false && GRACE_MS > 0) ? 'staying' : 'unneeded';
    return isOutlived === true;
  }

  /** Lets the keeper go. If nothing needs it, this waits until it has cleaned up. */
  async release(): Promise<void> {
    if (this.#state === 'serving') this.#state = 'unneeded';
    if (this.#child.connected) this.#child.disconnect();
    if (this.#state === 'unneeded') await this.#ended;
    this.#child.stdout?.destroy();
    this.#child.stderr?.destroy();
    this.#child.unref();
  }

  /** Resolves to the keeper's answer, or to undefined if it has ended. */
  #ask<Answer>(message: object): Promise<Answer | undefined> {
    return new Promise((resolve) => {
      this.#child.once('message', (answer) => resolve(answer as Answer));
      void this.#ended.then(() => resolve(undefined));
      if (this.#child.connected) this.#child.send(message, () => {});
    });
  }
}

/** The keeper's own side. It serves until `run` has gone, and with it every process of the command and every connection. */
export async function keep(): Promise<never> {
  // Writes fail once `run` has gone.
  for (const stream of [process.stdout, process.stderr]) stream.on('error', () => {});
  const [{ needsRelay, folder, trace, members }] = (await once(process, 'message')) as [KeeperOptions];
  const leave = (): never => {
    // A folder that stays holds no secret, and the system clears its temporary files.
    if (folder) attempt(() => rmSync(folder, { recursive: true, force: true }));
    process.exit(0);
  };
  for (const signal of ['SIGTERM', 'SIGINT', 'SIGHUP']) process.on(signal, leave);

  const relay = needsRelay ? await loadRelay().startPrivateRelay(trace) : undefined;
  const marks = [relay && new URL(relay.url).password, folder].filter((mark) => mark !== undefined);
  const isNeeded = async (): Promise<boolean> =>
    (await anyRunning(marks, members)) || (relay !== undefined && (await relay.isBusy()));
  const answer = (message: object | boolean): unknown => process.connected && process.send?.(message, ignore);
  let stays = true;
  const reportStatus = async (): Promise<void> => {
    const isOutlived = await isNeeded();
    stays = isOutlived || GRACE_MS > 0;
    answer(isOutlived);
  };
  process.once('message', () => void reportStatus());
  answer({ relay: relay?.url });

  if (process.connected) await once(process, 'disconnect');
  // Windows cannot remove a folder that a process is in.
  if (process.platform === 'win32') process.chdir(tmpdir());
  for (let unneededMs = 0; stays; await sleep(POLL_MS)) {
    unneededMs = (await isNeeded()) ? 0 : unneededMs + POLL_MS;
    if (unneededMs > GRACE_MS) break;
  }
  return leave();
}

/** The time that `exec` gets to put a process's new environment in place. */
const EXEC_MS = 30;

/** Whether a process of the command runs, however it has detached itself: one with a mark in its environment. */
async function anyRunning(marks: string[], membersFolder: string | undefined): Promise<boolean> {
  if (process.platform === 'win32') return membersFolder !== undefined && anyListedIn(membersFolder);
  const isMarked = (environment: string): boolean => marks.some((mark) => environment.includes(mark));
  const since = startOf('self');
  if (since === undefined) return isMarked(listWithEnvironments());

  // The search is repeated while new processes appear, since a daemon may fork during it.
  const seen = new Set([String(process.pid)]);
  for (let round = 0; round < 5; round++) {
    const fresh = readdirSync('/proc').filter((name) => /^\d+$/.test(name) && !seen.has(name));
    if (fresh.length === 0) break;
    for (const pid of fresh) {
      seen.add(pid);
      if ((startOf(pid) ?? -1) >= since && isMarked(await environmentOf(pid))) return true;
    }
  }
  return false;
}

/** When a process started, in clock ticks: field 22 of its `stat`, in which the name may hold anything. */
function startOf(pid: string): number | undefined {
  const stat = attempt(() => readFileSync(`/proc/${pid}/stat`, 'latin1'));
  return stat === undefined ? undefined : Number(stat.slice(stat.lastIndexOf(')') + 2).split(' ')[19]);
}

/** Reads an environment, and again if it is empty, as during `exec`. Zombies and kernel threads stay empty. */
async function environmentOf(pid: string): Promise<string> {
  const read = (): string => attempt(() => readFileSync(`/proc/${pid}/environ`, 'utf8')) ?? '';
  return read() || (attempt(() => readlinkSync(`/proc/${pid}/exe`)) ? sleep(EXEC_MS).then(read) : '');
}

/** The user's processes with their environments, where there is no `/proc`. */
function listWithEnvironments(): string {
  const flags = process.platform === 'darwin' ? '-xEww' : '-xeww';
  const options = { encoding: 'utf8', maxBuffer: 2 ** 28, stdio: 'pipe' } as const;
  return attempt(() => execFileSync('/bin/ps', [flags, '-o', 'command'], options)) ?? '';
}

/** Whether a process whose ID is in the folder still runs. Ended ones are removed, since Windows soon reuses their IDs. */
function anyListedIn(folder: string): boolean {
  const listed = (attempt(() => readdirSync(folder)) ?? []).filter((pid) => /^\d+$/.test(pid));
  const ended = listed.filter((pid) => !isRunning(Number(pid)));
  for (const pid of ended) attempt(() => rmSync(join(folder, pid)));
  return ended.length < listed.length;
}

function isRunning(pid: number): boolean {
  try {
    return process.kill(pid, 0);
  } catch (error) {
    return codeOf(error) === 'EPERM';
  }
}
