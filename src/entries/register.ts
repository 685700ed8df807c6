// It takes the real clock as it loads, which has to be before the program runs.
import '../common/timers';
import { RUNNING, isUnpatched } from '../common/patch';
import { type FirstStage, setTriggers } from '../hooks/triggers';
import { canSetTriggers } from '../internals/ways-in';
import { isPlainProxyUrl, requireFlag } from '../settings/plain-values';

/** Our variables that have no effect before the first dial. Any other may have, or may be misspelt. */
const CAN_WAIT = [
  'PROXY',
  'AUTH',
  'AUTH_FILE',
  'CA',
  'HEADERS',
  'LOCKOUT_GUARD',
  'LOG',
  'SOCKETS',
  'TIMEOUT',
  'TUNNEL',
];

/** Node's flags that need the hooks from the start: its own proxy support, files with options, and frozen built-ins. */
const CANNOT_WAIT = ['env-proxy', '--env-file', 'config-file', '--frozen'];

/**
 * What `register.js` calls, with its own path unless it is in a bundle. In the usual case the hooks wait until they
 * are needed, which for most tools is never.
 */
export function register(preloaded: boolean, path: string | undefined): void {
  const { env } = process;
  const before = env.NODE_OPTIONS;
  let written: { before: string | undefined; after: string } | undefined;
  const start = (stage?: FirstStage): void =>
    (require('../bootstrap') as typeof import('../bootstrap')).register(
      { preload: true, preloaded, path, written },
      stage,
    );

  const flags = `${process.execArgv.join(' ')} ${before}`;
  if (
    !path ||
    !isUnpatched() ||
    !canSetTriggers() ||
    RUNNING in globalThis ||
    CANNOT_WAIT.some((flag) => flags.includes(flag))
  )
    return start();
  const { hasSetting, isUnusual, canWait } = glanceAt(env);
  if (!canWait) return start();
  // For the children that start where no patch sees them, as by node-pty.
  if (hasSetting) written = { before, after: (env.NODE_OPTIONS = withOurFlag(before, path)) };
  setTriggers(isUnusual, start);
}

function withOurFlag(nodeOptions: string | undefined, path: string): string {
  const flag = requireFlag(path);
  if (!nodeOptions || nodeOptions === flag) return flag;
  return (require('../settings/preload') as typeof import('../settings/preload')).withPreload(
    nodeOptions,
    path,
  );
}

/** Whether any variable is a setting, whether a client might misread one, and whether they all leave us time. */
function glanceAt(env: NodeJS.ProcessEnv): { hasSetting: boolean; isUnusual: boolean; canWait: boolean } {
  const seen = { hasSetting: false, isUnusual: false, canWait: true };
  for (const written of Object.keys(env)) {
    const name = written.toUpperCase();
    if (!name.includes('PROXY') || name.endsWith('NO_PROXY')) continue;
    const value = env[written];
    if (name.includes('WIDE')) seen.canWait &&= CAN_WAIT.includes(written.replace('PROXYWIDE_', ''));
    else if (name === 'NODE_USE_ENV_PROXY') seen.canWait = false;
    else if (name.endsWith('_PROXY')) seen.isUnusual ||= name === 'GRPC_PROXY' || !isPlainProxyUrl(value);
    else continue;
    seen.hasSetting ||= Boolean(value);
  }
  return seen;
}
