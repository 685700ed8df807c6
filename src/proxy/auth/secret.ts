// Asks the program's own functions for a login, or for the headers that a proxy is to get.
import { AsyncLocalStorage } from 'node:async_hooks';
import { BoundedMap } from '../../common/bounded-map';
import { Deadline } from '../../common/deadline';
import { type ProxyServer, authority } from '../../settings/host';
import type { AuthFunction, ProxyHeadersFunction } from '../../settings/options';
import { type Secret, authFiles, parseCredentials, renderHeaders } from '../../settings/secrets';
import type { Hop, RouteAttempt } from '../tunnel/route-attempt';

/** Why a proxy that `system` has found by itself gets no login that it could read, and the remedy. */
export const NOT_TO_STRANGER =
  'Auto-detection found it, so anyone on this network could be that proxy, and it gets no password or token in the clear. ' +
  'If you trust the network, set PROXYWIDE_PROXY to wpad; or else name the proxy or its script there';

interface Answer {
  readonly secret: Secret | undefined;
  /** The function was told of a refusal. */
  readonly wasTold: boolean;
}

/** What one `auth` function has answered for one proxy. */
interface History {
  last: Secret | undefined;
  /** The answers that the proxy has refused, and not taken since. */
  readonly refused: BoundedMap<string, boolean>;
  /** By target. */
  readonly pending: Map<string, Promise<Answer>>;
}

const histories = new WeakMap<AuthFunction, BoundedMap<string, History>>();
const historyOfAnswer = new WeakMap<Secret, History>();

function historyOf(auth: AuthFunction, { label }: ProxyServer): History {
  const byProxy = histories.get(auth) ?? new BoundedMap(500);
  histories.set(auth, byProxy);
  return (
    byProxy.get(label) ??
    byProxy.set(label, { last: undefined, refused: new BoundedMap(50), pending: new Map() })
  );
}

/** Tells one login or token from another. */
function keyOf(secret: Secret): string {
  return secret.header?.() ?? secret.login?.basic() ?? '';
}

/** Records what the proxy has said of a secret, if a function gave it. */
export function noteVerdict(secret: Secret | undefined, isRefused: boolean): void {
  if (secret) historyOfAnswer.get(secret)?.refused.set(keyOf(secret), isRefused);
}

/** Whether a function gave this secret, and the proxy has refused it. */
export function isRefused(secret: Secret | undefined): boolean {
  return secret !== undefined && historyOfAnswer.get(secret)?.refused.get(keyOf(secret)) === true;
}

/** What the `auth` setting has for this proxy. A function is asked anew each time, so tokens can rotate. */
export async function askForSecret({ attempt, proxy }: Hop, schemes: string[]): Promise<Secret | undefined> {
  const auth = attempt.params.settings.auth(proxy);
  if (typeof auth !== 'function') return auth;
  const history = historyOf(auth, proxy);
  const target = authority(attempt.params.target);
  if (isWithin(auth, proxy)) {
    // A function may renew its token through the proxy while the old one is still good.
    if (history.last && !isRefused(history.last)) return history.last;
    throw ownRequest(attempt, 'auth');
  }

  const call = async (wasTold: boolean): Promise<Answer> => {
    const request = { proxy: proxy.label, target, schemes, ...(wasTold && { rejected: wasTold }) };
    const given = authFiles.has(auth) ? auth(request) : await callProgram(attempt, 'auth', auth, request);
    history.last = given ? parseCredentials(given, 'option "auth"') : undefined;
    if (history.last) historyOfAnswer.set(history.last, history);
    return { secret: history.last, wasTold };
  };
  const ask = (rejected: boolean): Promise<Answer> => {
    const pending =
      history.pending.get(target) ?? call(rejected).finally(() => history.pending.delete(target));
    history.pending.set(target, pending);
    return attempt.locally(pending, 'program');
  };
  const { secret, wasTold } = await ask(isRefused(history.last));
  // The refused answer was not its last, or was refused while we waited.
  return !wasTold && isRefused(secret) ? (await ask(true)).secret : secret;
}

/** Where a login comes from, as an error names it, if that is a function or a file. */
export function describeSource({ attempt, proxy }: Hop): { name: string; setting: string } | undefined {
  const auth = attempt.params.settings.auth(proxy);
  if (typeof auth !== 'function') return undefined;
  const file = authFiles.get(auth);
  return file
    ? { name: file, setting: 'authFile' }
    : { name: 'the function in option "auth"', setting: 'auth' };
}

/** The lines that a `proxyHeaders` function has for one request to this proxy. */
export async function askForHeaders({ attempt, proxy }: Hop, callee: ProxyHeadersFunction): Promise<string> {
  if (isWithin(callee, proxy)) throw ownRequest(attempt, 'proxyHeaders');
  const request = { proxy: proxy.label, target: authority(attempt.params.target) };
  const headers = await attempt.locally(callProgram(attempt, 'proxyHeaders', callee, request), 'program');
  return renderHeaders(headers ?? {}, 'option "proxyHeaders"');
}

const CODES = { auth: 'ERR_PROXY_AUTH', proxyHeaders: 'ERR_PROXY_CONFIG' };
/** How many times the `timeout` setting a function may take. A person may have to type the password. */
const PATIENCE = 10;

export interface Call {
  readonly callee: object;
  readonly proxy: string;
}

const pendingCalls = new Set<Call>();
/** The calls from within which the present code was started. */
const outerCalls = new AsyncLocalStorage<Call[]>();

/** Those of them that have yet to answer. */
export function pendingOuterCalls(): Call[] {
  return outerCalls.getStore()?.filter((call) => pendingCalls.has(call)) ?? [];
}

function isWithin(callee: object, { label }: ProxyServer): boolean {
  return pendingOuterCalls().some((call) => call.callee === callee && call.proxy === label);
}

function ownRequest(attempt: RouteAttempt, setting: keyof typeof CODES): Error {
  const what = `needs the function in option "${setting}", which has made this request itself`;
  const remedy = 'Add this host to NO_PROXY, or get the secret beforehand';
  return attempt.failure(CODES[setting], what, remedy, { setting });
}

async function callProgram<Request extends { proxy: string }, Result>(
  attempt: RouteAttempt,
  setting: keyof typeof CODES,
  callee: (request: Request) => Result | Promise<Result>,
  request: Request,
): Promise<Result> {
  const needs = `needs the function in option "${setting}", which`;
  const ms = attempt.params.settings.timeout() * PATIENCE;
  const call = { callee, proxy: request.proxy };
  let deadline: Deadline | undefined;
  pendingCalls.add(call);
  try {
    return await new Promise<Result>((resolve, reject) => {
      const late = (): void => {
        const remedy = 'Make it answer; if it waits for a request, add that host to NO_PROXY';
        reject(attempt.failure('ETIMEDOUT', `${needs} gave no answer in ${ms} ms`, remedy, { setting }));
      };
      const fail = (cause: unknown): void => {
        const remedy = 'Mend the error given as the cause';
        reject(attempt.failure(CODES[setting], `${needs} failed`, remedy, { cause, setting }));
      };
      deadline = new Deadline(ms, late).unref();
      outerCalls.run([...pendingOuterCalls(), call], async () => callee(request)).then(resolve, fail);
    });
  } finally {
    deadline?.clear();
    pendingCalls.delete(call);
    // Before Node 24, a storage in use slows every promise of the process.
    if (pendingCalls.size === 0) outerCalls.disable();
  }
}
