import { warnOnce } from '../common/events';
import { lazy } from '../common/lazy';
import type { Options } from './options';

const loadPath = lazy(() => require('node:path') as typeof import('node:path'));

/** Carries a parent's options to its children as JSON, so that none of the user's variables is rewritten. */
export const INHERITED_VARIABLE = 'PROXYWIDE_INHERITED';

// Read once, before this process can write the variable for children of its own.
const inheritedText = process.env[INHERITED_VARIABLE];

export function inheritedOptions(): Options {
  if (!inheritedText) return {};
  try {
    return { ...(JSON.parse(inheritedText) as Options) };
  } catch {
    warnOnce(`${INHERITED_VARIABLE} is not JSON and was ignored. proxywide sets it for children; unset it.`);
    return {};
  }
}

/** The options that can be written as a variable, or undefined if there are none. */
export function serializeOptions(options: Options): string | undefined {
  const { proxy, httpProxy, httpsProxy, noProxy, auth, ca, timeout, sockets } = options;
  const isFile = typeof ca === 'string' && !/^(system)?$|-----BEGIN/i.test(ca);
  const text = JSON.stringify({
    ...{ proxy, httpProxy, httpsProxy, noProxy, timeout, sockets },
    auth: typeof auth === 'object' && !('username' in auth) ? undefined : auth,
    // The child may start in another directory.
    ca: isFile ? loadPath().resolve(ca) : textOnly(ca),
  });
  return text === '{}' ? undefined : text;
}

function textOnly(value: unknown): string | undefined {
  return typeof value === 'string' ? value : undefined;
}
