import { isSandboxed, lazy } from '../common/lazy';
import { RUNNING, setTriggers } from '../hooks/triggers';
import { mayBeLoaded } from '../internals/builtin-load';
import { isOrdinaryNode } from '../internals/release';
import { isPlainProxyUrl } from '../settings/preload';

const loadBootstrap = lazy(() => require('../bootstrap') as typeof import('../bootstrap'));

/** Our variables that have no effect before the first dial. Any other may have, or may be misspelt. */
const CAN_WAIT = ['AUTH', 'CA', 'HEADERS', 'LOCKOUT_GUARD', 'SOCKETS', 'TIMEOUT'];

/** What `register.js` calls. In the usual case the hooks wait until they are needed, which for most tools is never. */
export function register(preloaded: boolean): void {
  const canWait =
    isOrdinaryNode &&
    !isSandboxed &&
    !(RUNNING in globalThis) &&
    !['http', 'https', 'worker_threads'].some(mayBeLoaded) &&
    Object.keys(globalThis.fetch ?? {}).length === 0 &&
    Object.getPrototypeOf(process.env) !== Object.prototype &&
    !hasUnusualSetting();
  if (canWait) setTriggers((firstStage) => loadBootstrap().register(preloaded, firstStage));
  else loadBootstrap().register(preloaded);
}

/** Whether a variable or flag calls for work at start-up: a warning, a package to load, or help for a client. */
function hasUnusualSetting(): boolean {
  const { env, execArgv } = process;
  const flags = `${execArgv.join(' ')} ${env.NODE_OPTIONS}`;
  if (flags.includes('env-proxy') || flags.includes('--env-file')) return true;
  return Object.keys(env).some((written) => {
    const name = written.toUpperCase();
    if (!name.includes('PROXY') || name.endsWith('NO_PROXY')) return false;
    if (name.endsWith('_PROXY'))
      return !isPlainProxyUrl(env[written]) || name.includes('WIDE') !== (written === 'PROXYWIDE_PROXY');
    return name.includes('WIDE') && !CAN_WAIT.some((ours) => written === `PROXYWIDE_${ours}`);
  });
}
