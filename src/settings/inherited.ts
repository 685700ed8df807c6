import { warnOnce } from '../common/events';
import { lazy } from '../common/lazy';
import type { Options } from './options';

const loadPath = lazy(() => require('node:path') as typeof import('node:path'));

/** Carries a parent's options to its children as JSON, so that none of the user's variables is rewritten. */
export const INHERITED_VARIABLE = 'PROXYWIDE_INHERITED';

/** What `proxywide run` and `trace` tell the processes below them. It holds no password. */
export const RUN_VARIABLE = 'PROXYWIDE_RUN';

interface Inherited extends Options {
  /** The parent's settings that came from variables, for a child whose environment leaves them out. */
  variables?: Record<string, string>;
}

// Read once, before this process can write the variable for children of its own.
const inheritedText = process.env[INHERITED_VARIABLE];

function inherited(): Inherited {
  const fields = Object.create(null) as Inherited;
  try {
    return inheritedText ? Object.assign(fields, JSON.parse(inheritedText) as Inherited) : fields;
  } catch {
    warnOnce(`${INHERITED_VARIABLE} is not JSON and was ignored. proxywide sets it for children; unset it.`);
    return fields;
  }
}

export function inheritedOptions(): Options {
  const options = inherited();
  delete options.variables;
  return options;
}

export function inheritedVariables(): [name: string, value: string][] {
  return Object.entries(inherited().variables ?? {}).filter(([, value]) => typeof value === 'string');
}

/** The options that can be written as a variable, or undefined if there are none. */
export function serializeOptions(options: Options, variables?: Record<string, string>): string | undefined {
  const given = Object.assign(Object.create(null), options) as Options;
  const { proxy, httpProxy, httpsProxy, noProxy, auth, ca, timeout, sockets, proxyHeaders, lockoutGuard } =
    given;
  const text = JSON.stringify({
    ...{ proxy, httpProxy, httpsProxy, noProxy, timeout, sockets, proxyHeaders, lockoutGuard, variables },
    auth: typeof auth === 'object' && !('username' in auth) ? undefined : auth,
    ca: typeof ca === 'string' ? portableCa(ca) : undefined,
  });
  return text === '{}' ? undefined : text;
}

/** A `ca` setting that means the same to a child that starts in another directory. */
export function portableCa(ca: string): string {
  return /^(system)?$|^~|-----BEGIN/i.test(ca) ? ca : loadPath().resolve(ca);
}
