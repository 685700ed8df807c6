import { type Agent, globalAgent } from 'node:http';
import { lazy } from '../common/lazy';
import type { Router } from '../routing/router';
import { targetOfUrl } from '../routing/target';
import { STANDARD_VARIABLES, firstVariable } from '../settings/variables';
import type { Context } from '../hooks/context';
import { type Undo, define, undoAll } from '../common/patch';

const loadHttps = lazy(() => require('node:https') as typeof import('node:https'));

/**
 * axios reads the variables itself, and throws on some values before it dials, so that there is nothing to
 * take over. Where Node has proxy support of its own, axios leaves the matter to an agent that has
 * `options.proxyEnv`. An empty one, set after the agent was made, means nothing to Node.
 */
export function hookAxios({ router }: Context): Undo {
  const stepAside = (agent: Agent): Undo => {
    const { options } = agent as { options?: object };
    return options ? define(options, 'proxyEnv', { value: {}, writable: true }) : (): void => {};
  };
  const undos = [stepAside(globalAgent)];
  // Loading https is slow, so only where a takeover could not work.
  if (misleadsAxios(router)) undos.push(stepAside(loadHttps().globalAgent));
  return undoAll(undos);
}

function misleadsAxios(router: Router): boolean {
  const found = firstVariable(STANDARD_VARIABLES.https);
  if (!found || /^https?:\/\/([\w.%-]+:[\w.%-]*@)?[\w.-]+:\d+\/?$/.test(process.env[found.name] ?? ''))
    return false;
  // The library by which axios reads it.
  const { getProxyForUrl } = require('proxy-from-env') as { getProxyForUrl(url: string): string };
  const seen = getProxyForUrl('https://example.invalid/');
  return seen !== '' && !(URL.canParse(seen) && router.proxyAt(targetOfUrl(new URL(seen))));
}
