import { BoundedMap } from '../../common/bounded-map';
import { attempt, codeOf, isLocalShortage, messageOf } from '../../common/errors';
import { warnOnce } from '../../common/events';
import type { Config } from '../../settings/config';
import { type Route, canonicalHost } from '../../settings/host';
import { parseProxyUrl, urlOfPacEntry } from '../../settings/proxy-setting';
import { decodeFile } from '../../settings/text-file';
import { type Decision, type Resolver, type Routing, decide } from '../decision';
import { RefreshedResolver, type Version } from '../refreshed';
import { type Target, urlOf } from '../target';
import { describePacUrl, download, pacError } from './download';
import { nextTurn } from './runner';
import { type FindProxy, compileScript } from './script';

/** How long a script's server may be silent if there is a fallback, and how soon it is then asked again. */
const FALLBACK_AFTER_MS = 10_000;
const RETRY_MS = 2000;

/**
 * Routes by a PAC script, which is fetched on first need. `fallback` serves while the script cannot be fetched. A
 * script that is fetched and fails is an error.
 */
export function pacResolver(
  url: string,
  name: string,
  settings: () => Config,
  fallback?: Routing,
  isDiscovered = false,
): Resolver {
  const reason = `${name}: PAC script at ${describePacUrl(url)}`;
  const decisions = new BoundedMap<string, Decision>(100);
  const standIn = { routingFor: () => fallback as Routing };

  async function decisionBy(findProxy: FindProxy, target: Target): Promise<Decision> {
    const host = canonicalHost(target.host) ?? target.host;
    // As in Chromium, the script sees no path or query that TLS would hide from the proxy.
    const path = target.scheme === 'http' || target.scheme === 'ws' ? target.path : '/';
    const result = await findProxy(urlOf({ ...target, host, path }), host);
    return (
      decisions.get(result) ?? decisions.set(result, decide(parseResult(result, url, isDiscovered), reason))
    );
  }

  const resolver = new RefreshedResolver<Version & { text?: string }>(async (previous) => {
    const limitMs = fallback && Math.min(FALLBACK_AFTER_MS, settings().timeout() / 2);
    const fetched = await download(url, settings(), limitMs).catch((error: unknown) => {
      if (!fallback || isLocalShortage(error) || codeOf(error) !== 'ERR_PROXY_PAC') throw error;
      warnOnce(
        'WARN_PROXY_PAC',
        `The later entries of ${name} serve for now. ${messageOf(error)}`,
        `no ${url}`,
      );
    });
    if (!fetched) return { value: standIn, lifetimeMs: RETRY_MS };
    const { value: bytes, lifetimeMs } = fetched;
    // Each step copies the script, which may have 10 MiB, so the event loop runs between them.
    await nextTurn();
    const text = decodeFile(bytes, 'windows-1252');
    if (text.slice(0, 2).includes('\0'))
      throw pacError(url, 'is not text, or is UTF-16 with no BOM; save it as UTF-8');
    if (previous?.text === text) return { value: previous, lifetimeMs };
    await nextTurn();
    const findProxy = await compileScript(url, text);
    return { value: { text, routingFor: (target) => decisionBy(findProxy, target) }, lifetimeMs };
  });
  return Object.assign(resolver, { stalled: (ms: number) => pacError(url, `gave no answer in ${ms} ms`) });
}

/** Reads a result such as `PROXY a:3128; DIRECT`, which the script at `url` has given. */
function parseResult(result: string, url: string, isDiscovered: boolean): Route[] {
  const entries = result.split(';').filter((entry) => entry.trim() !== '');
  const routes = entries.map(parseEntry).filter((route) => route !== undefined);
  const shown = JSON.stringify(result.replace(/\S*:.*@|\S*@/gs, '***@').slice(0, 100));
  if (routes.length === 0)
    throw pacError(url, `returned ${shown}, which is neither "DIRECT" nor "PROXY host:port"`);
  if (routes.length < entries.length) {
    const { message } = pacError(url, `returned ${shown}, with an entry that cannot be read and is skipped`);
    warnOnce('WARN_PROXY_PAC', message);
  }
  return routes.map((route) => route.map((proxy) => ({ ...proxy, isDiscovered })));
}

/** The route for one entry of a result. Undefined if it cannot be read. */
function parseEntry(entry: string): Route | undefined {
  if (/^direct$/i.test(entry.trim())) return [];
  const url = urlOfPacEntry(entry.trim());
  return url === undefined ? undefined : attempt(() => [parseProxyUrl(url, 'PAC')]);
}
