import { spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { constants } from 'node:os';
import { codeOf } from '../common/errors';
import { preloadPath, withPreload } from '../settings/preload';
import { Relay } from '../relay/relay';
import type { Router } from '../routing/router';
import { INHERITED_VARIABLE, serializeOptions } from '../settings/inherited';
import { parseProxyUrl } from '../settings/proxy-url';
import { NO_PROXY_VARIABLES, PROXY_VARIABLES } from '../settings/variables';
import { admitOnly } from './login';
import { UsageError, complain } from './output';

const SIGNALS = ['SIGINT', 'SIGQUIT', 'SIGTERM', 'SIGHUP', 'SIGUSR1', 'SIGUSR2'] as const;
/** A CONNECT does not show that it is for a WebSocket, which may have a route of its own. The user name does. */
const USERS = ['proxywide', 'ws', 'wss'];
const REPLACED = /^(PROXYWIDE_(PROXY|AUTH|INHERITED)|GLOBAL_AGENT_(HTTPS?|NO)_PROXY)$/;

export async function run(router: Router, [command, ...args]: string[]): Promise<number> {
  if (command === undefined)
    throw new UsageError('run needs a command: proxywide run -- curl https://example.com');
  const password = randomBytes(18).toString('hex');
  const authenticate = admitOnly(...USERS.map((user) => `${user}:${password}`));
  const relay = new Relay({ authenticate, idleTimeout: 2 ** 31 - 1 }, ({ username }) =>
    username === 'ws' || username === 'wss' ? username : undefined,
  );
  // The program sees only a status, so the cause is said here, once.
  const said = new Set<string>();
  relay.on(
    'error',
    ({ message }) => said.size < 100 && !said.has(message) && said.add(message) && complain(message),
  );

  const hasProxy = router.settings.proxySources().length > 0;
  const env = hasProxy
    ? relayedEnvironment(router, `${password}@127.0.0.1:${(await relay.listen()).port}`)
    : { ...process.env };
  const preload = preloadPath();
  if (preload) env.NODE_OPTIONS = withPreload(env.NODE_OPTIONS, preload);
  try {
    return await supervise(command, args, env);
  } finally {
    await relay.close();
  }
}

/** The program gets the relay in place of every proxy setting, and so none of the real passwords. */
function relayedEnvironment(router: Router, passwordAndHost: string): NodeJS.ProcessEnv {
  const { settings } = router;
  const [relay, ws_proxy, wss_proxy] = USERS.map((user) => `http://${user}:${passwordAndHost}`);
  const isReplaced = (name: string): boolean =>
    REPLACED.test(name) || [...PROXY_VARIABLES, ...NO_PROXY_VARIABLES].includes(name);
  const env = Object.fromEntries(Object.entries(process.env).filter(([name]) => !isReplaced(name.trim())));
  // Such as npm_config_https_proxy, which npx makes from .npmrc.
  for (const [name, value = ''] of Object.entries(env))
    if (/_proxy$/i.test(name) && isOurProxy(router, value)) env[name] = relay;
  // Tools differ in how they read `no_proxy`, so the relay applies it. Only this machine is spared the detour.
  const proxiesLoopback = !router.bypass(
    { host: '127.0.0.1', port: 0 },
    settings.proxyFor('https')?.globalAgent,
  );
  const variables = {
    http_proxy: relay,
    https_proxy: relay,
    ws_proxy,
    wss_proxy,
    all_proxy: settings.proxyFor('tcp') && relay,
    no_proxy: proxiesLoopback ? undefined : 'localhost,127.0.0.1,::1',
  };
  for (const [name, value] of Object.entries(variables))
    if (value) env[name] = env[name.toUpperCase()] = value;

  // A Node program reads the rules as we do, and needs them for the `sockets` setting.
  const rules = settings.noProxy();
  const noProxy = [rules?.globalAgent ? '' : (rules?.value ?? ''), proxiesLoopback ? '<-loopback>' : ''];
  const { timeout, sockets, ca } = settings.options();
  return { ...env, [INHERITED_VARIABLE]: serializeOptions({ noProxy, timeout, sockets, ca }) };
}

function isOurProxy(router: Router, value: string): boolean {
  try {
    return router.proxyAt(parseProxyUrl(value, 'of another tool')) !== undefined;
  } catch {
    return false;
  }
}

function supervise(command: string, args: string[], env: NodeJS.ProcessEnv): Promise<number> {
  const child = spawn(command, args, { env, stdio: 'inherit' });
  // A terminal sends its own signals to the child as well, and a second Ctrl-C means more than the first.
  const fromTerminal = (signal: string): boolean =>
    process.stdin.isTTY && (signal === 'SIGINT' || signal === 'SIGQUIT');
  const passOn = (signal: NodeJS.Signals): unknown => fromTerminal(signal) || child.kill(signal);
  for (const signal of SIGNALS) process.on(signal, passOn);

  return new Promise((resolve) => {
    child.on('error', (error) => {
      complain(`cannot run ${command} (${codeOf(error)}); check its name and your PATH`);
      resolve(1);
    });
    child.on('exit', (code, signal) => {
      for (const name of SIGNALS) process.off(name, passOn);
      // Ending by the same signal tells our parent what the child's end would have.
      if (signal && signal !== 'SIGUSR1') process.kill(process.pid, signal);
      resolve(code ?? 128 + constants.signals[signal as NodeJS.Signals]);
    });
  });
}
