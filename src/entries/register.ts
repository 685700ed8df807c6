// It takes the real clock as it loads, which has to be before the program runs.
import '../common/clock';
import { type FirstStage, RUNNING, setTriggers } from '../hooks/triggers';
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

/**
 * What `register.js` calls, with its own path unless it is in a bundle. In the usual case the hooks wait until they
 * are needed, which for most tools is never.
 */
export function register(preloaded: boolean, path: string | undefined): void {
  const start = (firstStage?: FirstStage): void =>
    (require('../bootstrap') as typeof import('../bootstrap')).register(preloaded, firstStage);
  const { env } = process;
  const before = env.NODE_OPTIONS;
  const flags = `${process.execArgv.join(' ')} ${before}`;
  const canWait =
    path &&
    canSetTriggers() &&
    !(RUNNING in globalThis) &&
    !['env-proxy', '--env-file', '--frozen'].some((flag) => flags.includes(flag)) &&
    !hasUnusualVariable(env);
  if (!canWait) return start();

  const flag = requireFlag(path);
  const after =
    !before || before === flag
      ? flag
      : (require('../settings/preload') as typeof import('../settings/preload')).withPreload(before, path);
  env.NODE_OPTIONS = after;
  setTriggers({ path, before, after }, start);
}

/** Whether a variable calls for a warning, a package to load, or help for a client that would misread it. */
function hasUnusualVariable(env: NodeJS.ProcessEnv): boolean {
  for (const written of Object.keys(env)) {
    const name = written.toUpperCase();
    if (!name.includes('PROXY') || name === 'NO_PROXY') continue;
    if (name.includes('WIDE') && !CAN_WAIT.includes(written.replace('PROXYWIDE_', ''))) return true;
    if (name.endsWith('_PROXY') && !name.endsWith('_NO_PROXY') && !isPlainProxyUrl(env[written])) return true;
  }
  return false;
}
