import { attempt } from '../common/errors';
import { RUN_VARIABLE } from './inherited';
import { ownFields } from './table';
import { type Found, NO_PROXY_VARIABLES, rawVariable, variable } from './variables';

/** What `run` tells the Node programs under it, as JSON in `PROXYWIDE_RUN`. It holds no secret. */
export interface RunContext {
  /** The URLs, without logins, of the proxies that the relay stands in for. */
  readonly proxies?: readonly string[];
  /** The bypass rules as the relay has them, and the `no_proxy` that was made of them for other tools. */
  readonly bypass?: { rules: string; variable: string };
  /** Under `trace`: the file to which each process adds its records. */
  readonly trace?: string;
  /** Where the system cannot tell which processes belong to the command: a folder in which each leaves its ID. */
  readonly members?: string;
}

/** Marks the one-time password of our own relay, which is nobody's secret and has no account to lock. */
export const RELAY_PASSWORD_PREFIX = 'proxywide-once-';

let context: RunContext | undefined;

/** The context that this process was started in; empty outside `run`. */
export function runContext(): RunContext {
  if (context) return context;
  const text = rawVariable(RUN_VARIABLE);
  const parsed = text ? attempt(() => JSON.parse(text) as RunContext | null) : undefined;
  return (context = ownFields(Array.isArray(parsed?.proxies) ? parsed : {}));
}

/** A client that is aimed at one of these, by an `.npmrc` say, wants the relay, which has the login. */
export function proxiesBehindRelay(): Found[] {
  return (runContext().proxies ?? []).map((value) => ({ name: `${value} of proxywide run`, value }));
}

/** The bypass rules under `run`: the relay's, unless a script on the way has set its own. */
export function bypassUnderRun(): Found | undefined {
  const { bypass } = runContext();
  if (!bypass) return undefined;
  const name = NO_PROXY_VARIABLES.find((each) => (rawVariable(each) ?? bypass.variable) !== bypass.variable);
  return name ? (variable(name) ?? { name, value: '' }) : { name: 'noProxy', value: bypass.rules };
}
