import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { codeOf, messageOf } from '../common/errors';
import { lazy } from '../common/lazy';
import { preloadCommand } from '../hooks/children/start';
import type { Router } from '../routing/router';
import { preloadPath } from '../settings/preload';
import type { Config } from '../settings/config';
import { type Environment, withVariables } from '../settings/variables';
import { UsageError, complain } from './output';
import { relayedEnvironment } from './run/environment';
import { membersFolderIn } from './run/keeper';
import { KeeperProcess } from './run/keeper-process';
import { type Ending, endAs, supervise } from './run/supervise';

const loadBundles = lazy(() => require('./run/bundles') as typeof import('./run/bundles'));
const loadExplain = lazy(() => require('./explain') as typeof import('./explain'));

/** What `trace` adds to `run`. */
interface Tracing {
  /** Makes the file for the records in the command's temporary folder, and returns its path. */
  begin(folder: string): string;
  /** Called when the command has ended, while the file is still there. */
  report(outcome: { relayPort: number | undefined; ending: Ending; isOutlived: boolean }): Promise<void>;
}

/** `proxywide run`: runs a command with a relay for its proxy, and ends as the command does. */
export async function run(router: Router, commandLine: string[], tracing?: Tracing): Promise<number> {
  if (commandLine.length === 0)
    throw new UsageError('run needs a command: proxywide run -- curl https://example.com');
  const { settings } = router;
  const hasProxy = settings.proxySources().length > 0;
  if (!hasProxy) complain(loadExplain().noProxyNotice(settings));
  const needsRelay = hasProxy || tracing !== undefined;
  const ending =
    needsRelay || settings.addsCertificates()
      ? await runWithKeeper(router, commandLine, needsRelay, tracing)
      : await superviseWithPreload(commandLine, process.env, settings, 'offered');
  return endAs(ending);
}

async function runWithKeeper(
  router: Router,
  commandLine: string[],
  needsRelay: boolean,
  tracing: Tracing | undefined,
): Promise<Ending> {
  const { settings } = router;
  const needsFolder = tracing !== undefined || settings.addsCertificates() || process.platform === 'win32';
  const folder = needsFolder ? makeFolder(tracing !== undefined) : undefined;
  const files = { trace: folder && tracing?.begin(folder), members: folder && membersFolderIn(folder) };
  const keeper = new KeeperProcess({ needsRelay, folder, ...files });
  try {
    // The bundles are written while the keeper starts.
    const trust = folder && settings.addsCertificates() ? trustVariables(settings, folder) : {};
    const relay = await keeper.ready().catch((error: unknown) => {
      if (folder) rmSync(folder, { recursive: true, force: true });
      throw error;
    });
    const env = withVariables(relayedEnvironment(router, relay, files), trust);
    const ending = await superviseWithPreload(commandLine, env, settings, 'wanted');
    const isOutlived = await keeper.commandEnded();
    await tracing?.report({ relayPort: relay?.port, ending, isOutlived });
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

/** Starts the command so that the Node programs in it get the preload, also where it sets `NODE_OPTIONS` itself. */
function superviseWithPreload(
  [file = '', ...given]: string[],
  env: Environment,
  settings: Config,
  need: 'wanted' | 'offered',
): Promise<Ending> {
  const preload = preloadPath();
  if (preload === undefined) return supervise(file, given, env);
  const command = { file, args: given, env, cwd: '.', verbatim: false };
  const { args, nodeOptions } = preloadCommand(command, { preload, need, file: settings.file });
  return supervise(file, args, withVariables(env, { NODE_OPTIONS: nodeOptions }));
}
