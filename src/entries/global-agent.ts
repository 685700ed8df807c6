import { subscribe } from 'node:diagnostics_channel';
import https from 'node:https';
import { bootstrap as start } from '../bootstrap';
import { type ProxyError, messageOf } from '../common/errors';
import { orWarn, warnOnce } from '../common/events';
import { override } from '../common/patch';
import type { Options } from '../settings/options';
import { ownFields, parseSwitch, parseTimeout } from '../settings/table';
import { clean } from '../settings/text';
import { checkedOptions } from '../settings/validate';
import {
  GLOBAL_AGENT,
  type GlobalAgentSettings,
  type InternalOptions,
  variable,
} from '../settings/variables';

type GlobalAgentKey = 'HTTP_PROXY' | 'HTTPS_PROXY' | 'NO_PROXY';

type LogMethod = (context: object, message: string) => void;

export interface GlobalAgentOptions {
  /** The prefix of the three variables; `GLOBAL_AGENT_`. It may be empty. */
  environmentVariableNamespace?: string | undefined;
  /** If false, an `http` or `https` request with an agent of its own is left alone; true. */
  forceGlobalAgent?: boolean | undefined;
  /** Milliseconds for the tunnel set-up; 60000. */
  socketConnectionTimeout?: number | undefined;
  /** Added to the default trust. */
  ca?: Options['ca'] | undefined;
  /** Gets each decision at `debug`, and each failure at `error`. */
  logger?: Partial<Record<'trace' | 'debug' | 'info' | 'warn' | 'error', LogMethod>> | undefined;
}

/** Assign to a field to change the setting, from the next request on. */
export type GlobalAgentController = Record<GlobalAgentKey, string | null>;

/** Changes some of global-agent's settings, and with them some options, from the next request on. */
type Update = (changes: Partial<GlobalAgentSettings>, options?: Options) => void;

const KEYS: readonly GlobalAgentKey[] = ['HTTP_PROXY', 'HTTPS_PROXY', 'NO_PROXY'];
const DEFAULT_TIMEOUT_MS = 60_000;

/** Starts routing and sets `global.GLOBAL_AGENT`. Returns false, and does nothing, if that is set already. */
export function bootstrap(options?: GlobalAgentOptions): boolean {
  const shared = globalThis as { GLOBAL_AGENT?: GlobalAgentController };
  if (shared.GLOBAL_AGENT) return false;
  shared.GLOBAL_AGENT = createGlobalProxyAgent(options);
  return true;
}

/** Starts routing, and returns the controller without making it global. */
export function createGlobalProxyAgent(configuration: GlobalAgentOptions = {}): GlobalAgentController {
  const options = ownFields(configuration);
  const namespace =
    options.environmentVariableNamespace ??
    process.env.GLOBAL_AGENT_ENVIRONMENT_VARIABLE_NAMESPACE ??
    'GLOBAL_AGENT_';
  const force = options.forceGlobalAgent ?? parsed('GLOBAL_AGENT_FORCE_GLOBAL_AGENT', parseSwitch) ?? true;
  let timeout = options.socketConnectionTimeout;
  if (!variable('PROXYWIDE_TIMEOUT'))
    timeout ??= parsed('GLOBAL_AGENT_SOCKET_CONNECTION_TIMEOUT', parseTimeout) ?? DEFAULT_TIMEOUT_MS;
  let settings: GlobalAgentSettings = {
    namespace,
    assigned: new Map(),
    sparesOwnAgents: !force,
    certificates: undefined,
  };
  const withSettings = (others?: Options): InternalOptions => ({ ...others, [GLOBAL_AGENT]: settings });
  const handle = start(withSettings({ timeout: timeout || undefined, ca: options.ca || undefined }));
  const update: Update = (changes, others) => {
    settings = { ...settings, ...changes };
    handle.configure(withSettings(others));
  };
  addCertificateMethods(update, options);
  if (options.logger) logTo(options.logger);

  const controller = {};
  const written = new Map<GlobalAgentKey, string>();
  for (const key of KEYS) {
    Object.defineProperty(controller, key, {
      enumerable: true,
      get: () => (written.get(key) ?? variable(namespace + key)?.value) || null,
      set(given: string | null) {
        const text = clean(String(given ?? ''));
        if (written.get(key) === text) return;
        written.set(key, text);
        // Clearing the proxy turns it off; it does not bring the standard variables into play.
        const value = text || (key === 'HTTP_PROXY' ? 'direct' : undefined);
        const found = value === undefined ? undefined : { name: `GLOBAL_AGENT.${key}`, value };
        update({ assigned: new Map(settings.assigned).set(`GLOBAL_AGENT_${key}`, found) });
      },
    });
  }
  return Object.preventExtensions(controller) as GlobalAgentController;
}

/** Gives `https.globalAgent` the two methods of global-agent's own agent. They apply to every client. */
function addCertificateMethods(update: Update, options: GlobalAgentOptions): void {
  let added: unknown[] = [];
  const agent = https.globalAgent;
  // A resumed TLS session is not checked anew, so it would outlast the certificate that it relied on.
  const keepNoSessions = (): unknown => Object.assign(agent, { maxCachedSessions: 0 });
  if (options.ca) keepNoSessions();
  const methods = {
    addCACertificates(ca: string | string[]): void {
      try {
        checkedOptions({ ca: ca || (false as never) });
      } catch (error) {
        // global-agent does not throw either.
        return warnOnce('WARN_PROXY_SETTING', `addCACertificates() added nothing. ${messageOf(error)}`);
      }
      added = [...added, ca].flat();
      keepNoSessions();
      update({ certificates: { name: 'addCACertificates()', value: added } });
    },
    clearCACertificates(): void {
      added = [];
      update({ certificates: undefined }, options.ca ? { ca: undefined } : {});
      // Their peers were checked against certificates that no longer count.
      for (const socket of Object.values(agent.freeSockets ?? {}).flat()) socket?.destroy();
    },
  };
  for (const [name, method] of Object.entries(methods)) override(agent, name, method);
}

/** A bad value must not stop a preload, so it counts as unset, with a warning. */
function parsed<Value>(name: string, parse: (value: unknown, setting: string) => Value): Value | undefined {
  const found = variable(name);
  return found && orWarn('WARN_PROXY_SETTING', () => parse(found.value, name));
}

function logTo(logger: NonNullable<GlobalAgentOptions['logger']>): void {
  subscribe('proxywide:route', (event) => logger.debug?.(event as object, 'route chosen'));
  subscribe('proxywide:error', (event) =>
    logger.error?.(event as object, (event as { error: ProxyError }).error.message),
  );
}
