// The keeper's own side; `keeper-process.ts` says what it is.
import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, readFileSync, readdirSync, readlinkSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { attempt } from '../../common/attempt';
import { codeOf, messageOf } from '../../common/errors';
import { lazy } from '../../common/lazy';
import { complain } from '../output';
import type { KeeperOptions, KeeperStatus, Ready } from './messages';
import type { PrivateRelay } from './private-relay';

const loadRelay = lazy(() => require('./private-relay') as typeof import('./private-relay'));

const POLL_MS = 1000;
/** The time in which the connections of a command that has just ended are expected to close. */
const CLOSING_MS = 200;
const STEP_MS = 5;
/** On Windows a Node program makes itself known only once it has started, so the keeper waits this long for one. */
const GRACE_MS = process.platform === 'win32' ? 5000 : 0;

/** Serves until `run` has gone, and with it every process of the command and every connection. */
export async function keep(): Promise<never> {
  // Writes fail once `run` has gone.
  for (const stream of [process.stdout, process.stderr]) stream.on('error', () => {});
  const gone = once(process, 'disconnect');
  const [{ needsRelay, folder, trace, members: membersFolder }] = (await once(process, 'message')) as [
    KeeperOptions,
  ];
  const leave = (): never => {
    // A folder that stays holds no secret, and the system clears its temporary files.
    if (folder) attempt(() => rmSync(folder, { recursive: true, force: true }));
    process.exit(0);
  };
  for (const signal of ['SIGTERM', 'SIGINT', 'SIGHUP']) process.on(signal, leave);

  const relay = needsRelay ? await loadRelay().startPrivateRelay(trace).catch(fail) : undefined;
  const members = new Members([relay?.access.password, folder], membersFolder);
  const isNeeded = async (): Promise<boolean> => (await members.anyRunning()) || (await isBusy(relay));
  let stays = true;
  const reportStatus = async (): Promise<void> => {
    const isOutlived = await isNeeded();
    stays = isOutlived || GRACE_MS > 0;
    answer({ isOutlived, stays });
  };
  process.once('message', () => void reportStatus());
  answer({ relay: relay?.access });

  await gone;
  // Windows cannot remove a folder that a process is in.
  if (process.platform === 'win32') process.chdir(tmpdir());
  if (stays) await untilUnneeded(isNeeded);
  return leave();
}

async function untilUnneeded(isNeeded: () => Promise<boolean>): Promise<void> {
  for (let unneeded = 0; ; await sleep(POLL_MS)) {
    unneeded = (await isNeeded()) ? 0 : unneeded + POLL_MS;
    if (unneeded > GRACE_MS) return;
  }
}

/** Prints the error and exits, which tells the waiting `run` that the relay did not start. */
function fail(error: unknown): never {
  complain(messageOf(error));
  process.exit(1);
}

function answer(message: Ready | KeeperStatus): void {
  if (process.connected) process.send?.(message, () => {});
}

async function isBusy(relay: PrivateRelay | undefined): Promise<boolean> {
  for (let waited = 0; waited < CLOSING_MS && relay?.hasClients(); waited += STEP_MS) await sleep(STEP_MS);
  return relay?.hasClients() === true;
}

/** The time that `exec` gets to put a process's new environment in place. */
const EXEC_MS = 30;

/** Windows does not show a process's environment, so there each Node program leaves its ID, and its children's, in this folder. */
export function membersFolderIn(folder: string): string | undefined {
  if (process.platform !== 'win32') return undefined;
  mkdirSync(join(folder, 'members'));
  return join(folder, 'members');
}

/** The processes of a command, however they have detached themselves: those with one of its marks in their environment. */
class Members {
  readonly #marks: string[];
  readonly #folder: string | undefined;
  /** The last one found, which is asked first. */
  #known: string | undefined;

  constructor(marks: (string | undefined)[], folder: string | undefined) {
    this.#marks = marks.filter((mark) => mark !== undefined);
    this.#folder = folder;
  }

  async anyRunning(): Promise<boolean> {
    if (process.platform === 'win32') return this.#folder !== undefined && anyListedIn(this.#folder);
    if (startOf('self') === undefined) return this.#isMarked(listWithEnvironments());
    if (this.#known !== undefined && this.#isMarked(environmentOf(this.#known))) return true;
    return this.#searchProc();
  }

  /** Searches `/proc`, and again while new processes appear, since a daemon may fork during the search. */
  async #searchProc(): Promise<boolean> {
    const since = startOf('self') ?? 0;
    const seen = new Set([String(process.pid)]);
    for (let round = 0; round < 5; round++) {
      const fresh = readdirSync('/proc').filter((name) => /^\d+$/.test(name) && !seen.has(name));
      if (fresh.length === 0) break;
      for (const pid of fresh) {
        seen.add(pid);
        if ((startOf(pid) ?? -1) < since || !this.#isMarked(await settledEnvironmentOf(pid))) continue;
        this.#known = pid;
        return true;
      }
    }
    return false;
  }

  #isMarked(environment: string): boolean {
    return this.#marks.some((mark) => environment.includes(mark));
  }
}

/** When a process started, in clock ticks: field 22 of its `stat`, in which the name may hold anything. */
function startOf(pid: string): number | undefined {
  const stat = attempt(() => readFileSync(`/proc/${pid}/stat`, 'latin1'));
  return stat === undefined ? undefined : Number(stat.slice(stat.lastIndexOf(')') + 2).split(' ')[19]);
}

function environmentOf(pid: string): string {
  return attempt(() => readFileSync(`/proc/${pid}/environ`, 'utf8')) ?? '';
}

/** Reads an environment, and again if it is empty, as during `exec`. Zombies and kernel threads stay empty. */
async function settledEnvironmentOf(pid: string): Promise<string> {
  const environment = environmentOf(pid);
  if (environment !== '' || attempt(() => readlinkSync(`/proc/${pid}/exe`)) === undefined) return environment;
  await sleep(EXEC_MS);
  return environmentOf(pid);
}

/** The user's processes with their environments, where there is no `/proc`. */
function listWithEnvironments(): string {
  const flags = process.platform === 'darwin' ? '-xEww' : '-xeww';
  const options = { encoding: 'utf8', maxBuffer: 2 ** 28, stdio: 'pipe' } as const;
  return attempt(() => execFileSync('/bin/ps', [flags, '-o', 'command'], options)) ?? '';
}

/** Whether a listed process still runs. Ended ones are removed, since Windows soon reuses their IDs. */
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
