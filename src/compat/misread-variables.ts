import type { Router } from '../routing/router';
import { targetOfUrl } from '../routing/target';
import { PROXY_VARIABLES, firstVariable } from '../settings/variables';

const PLAIN_URL = /^https?:\/\/([\w.%-]+:[\w.%-]*@)?[\w.-]+:\d+\/?$/;

/**
 * Whether a standard variable holds what a client that reads it by itself cannot use, such as SOCKS, a list or a
 * PAC URL. Such a client throws before it dials, so that there is nothing to take over.
 */
export function hasUnusualVariable(router: Router): boolean {
  return PROXY_VARIABLES.some((name) => {
    const text = firstVariable([name]) && process.env[name];
    if (!text || PLAIN_URL.test(text)) return false;
    return !(/^https?:/i.test(text) && URL.canParse(text) && router.proxyAt(targetOfUrl(new URL(text))));
  });
}
