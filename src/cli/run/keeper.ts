// The keeper's own side; `keeper-process.ts` says what it is.

import { once } from 'node:events';
import { rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf } from '../../common/errors';
import { lazy } from '../../common/lazy';
import { complain } from '../output';
import { Members } from './members';
import type { Order, Ready, Verdict } from './messages';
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
  // Once `run` has gone, nobody reads it.
  process.stderr.on('error', () => {});
  const gone = once(process, 'disconnect');
  const [order] = (await once(process, 'message')) as [Order];
  const leave = (): never => {
    removeFolder(order.folder);
    process.exit(0);
  };
  for (const signal of ['SIGTERM', 'SIGINT', 'SIGHUP']) process.on(signal, leave);

  const relay = order.needsRelay ? await loadRelay().startPrivateRelay(order.trace).catch(fail) : undefined;
  const members = new Members([relay?.access.password, order.folder], order.members);
  const isNeeded = async (): Promise<boolean> => (await members.anyRunning()) || (await isBusy(relay));
  let stays = true;
  const judge = async (): Promise<void> => {
    const isOutlived = await isNeeded();
    stays = isOutlived || GRACE_MS > 0;
    answer({ isOutlived, stays });
  };
  process.once('message', () => void judge());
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

/** `run` is waiting for an answer, and takes our end for one. */
function fail(error: unknown): never {
  complain(messageOf(error));
  process.exit(1);
}

function answer(message: Ready | Verdict): void {
  if (process.connected) process.send?.(message, () => {});
}

async function isBusy(relay: PrivateRelay | undefined): Promise<boolean> {
  for (let waited = 0; waited < CLOSING_MS && relay?.hasClients(); waited += STEP_MS) await sleep(STEP_MS);
  return relay?.hasClients() === true;
}

function removeFolder(folder: string | undefined): void {
  try {
    if (folder) rmSync(folder, { recursive: true, force: true });
  } catch {
    // It holds no secret, and the system clears its temporary files.
  }
}
