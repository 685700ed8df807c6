import type { Agent } from 'node:http';
import { type Undo, define } from '../../common/patch';
import { optionsOf } from '../../internals/ways-in';
import type { Router } from '../../routing/router';
import { targetOfUrl } from '../../routing/target';
import type { Address } from '../../settings/host';
import { isPlainProxyUrl } from '../../settings/plain-values';
import { PROXY_VARIABLES, STANDARD_VARIABLES, firstVariable } from '../../settings/variables';

/**
 * Gives a variable a default, on the prototype of `process.env`. It is in no listing and no child's environment,
 * and a real variable hides it.
 */
export function defaultVariable(name: string, get: () => string | undefined): Undo {
  const chain: object[] = [];
  for (let link: object | null = process.env; link; link = Object.getPrototypeOf(link) as object | null)
    chain.push(link);
  // The program may have replaced `process.env`: with a plain object, or with one that inherits from Node's.
  const defaults = chain.length > 2 ? chain.at(-2) : undefined;
  if (!defaults) return () => {};
  // Where `process.env` is an ordinary object, as under Jest, an assignment reaches the setter.
  return define(defaults, name, { get, set: setterOf(name) });
}

/** A setter that turns the accessor into an ordinary property of the object that is assigned to. */
function setterOf(name: string): (value: unknown) => void {
  return function (this: object, value) {
    Object.defineProperty(this, name, { value, writable: true, enumerable: true, configurable: true });
  };
}

/**
 * Whether a standard variable holds what a client that reads it by itself cannot use, such as SOCKS, a list or a
 * PAC URL. Such a client throws before it dials, so that there is nothing to take over.
 */
export function hasUnusualVariable(router: Router): boolean {
  return PROXY_VARIABLES.some((name) => {
    const text = firstVariable([name]) && process.env[name];
    if (!text || isPlainProxyUrl(text)) return false;
    return !(/^https?:/i.test(text) && URL.canParse(text) && router.proxyAt(targetOfUrl(new URL(text))));
  });
}

const READ_BY_AXIOS = [...new Set([...STANDARD_VARIABLES.http, ...STANDARD_VARIABLES.https])];

/**
 * Has axios leave the variables to us. On a Node with proxy support of its own, it does so for an agent that has
 * `options.proxyEnv`. An empty one, set after the agent was made, means nothing to Node.
 */
export function markAsProxying(agent: Agent, { settings }: Router): Undo {
  const options = optionsOf(agent);
  if (!options) return () => {};
  const enumerable = Object.hasOwn(options, 'proxyEnv');
  if (settings.proxyFor('http') ?? settings.proxyFor('https'))
    return define(options, 'proxyEnv', { value: {}, writable: true, enumerable });

  // No proxy is set yet, but dotenv may set one later.
  const get = (): object | undefined => firstVariable(READ_BY_AXIOS) && {};
  return define(options, 'proxyEnv', { get, set: setterOf('proxyEnv'), enumerable });
}

/** Whether the host is the scheme of a SOCKS URL: needle reads `socks5h://proxy` as the host `socks5h`. */
export function isSchemeTakenForHost({ host }: Address): boolean {
  return /^socks(4a?|5h?)?$/.test(host);
}
