import { BoundedMap } from '../../common/bounded-map';
import { ProxyError, codeOf, isLocalShortage, messageOf } from '../../common/errors';
import { warnOnce } from '../../common/events';
import { canonicalHost } from '../../settings/host';
import type { Route } from '../../settings/proxy-server';
import { parseProxyUrl, urlOfPacEntry } from '../../settings/proxy-setting';
import type { Config } from '../../settings/config';
import { decodeFile } from '../../settings/text-file';
import { type Decision, type Resolver, type Routing, decide, isDecided } from '../decision';
import { Refreshed } from '../refreshed';
import { type Target, urlOf } from '../target';
import { download } from './download';
import { ScriptError, describePacUrl, pacError } from './error';
import { nextTurn } from './runner';
import { PacScript } from './script';

/** How long a script's server may be silent if there is a fallback, and how soon it is then asked again. */
const FALLBACK_AFTER_MS = 10_000;
const RETRY_MS = 2000;

/** Routes by a PAC script, which is fetched on first need. */
export class PacResolver implements Resolver {
  readonly #url: string;
  readonly #reason: string;
  readonly #isDiscovered: boolean;
  readonly #script: Refreshed<PacScript | Routing>;
  readonly #decisions = new BoundedMap<string, Decision>(100);

  /** `fallback` serves while the script cannot be fetched. A script that is fetched and fails is an error. */
  constructor(url: string, name: string, settings: () => Config, fallback?: Routing, isDiscovered = false) {
    this.#url = url;
    this.#isDiscovered = isDiscovered;
    this.#reason = `${name}: PAC script at ${describePacUrl(url)}`;
    this.#script = new Refreshed<PacScript | Routing>(async (previous) => {
      const limitMs = fallback && Math.min(FALLBACK_AFTER_MS, settings().timeout() / 2);
      const fetched = await download(url, settings(), limitMs).catch((error: unknown) => {
        if (!fallback || isLocalShortage(error) || codeOf(error) !== 'ERR_PROXY_PAC') throw error;
        warnOnce(
          'WARN_PROXY_PAC',
          `The later entries of ${name} serve for now. ${messageOf(error)}`,
          `no ${url}`,
        );
      });
      if (!fetched) return { value: fallback as Routing, lifetimeMs: RETRY_MS };
      const { value: bytes, lifetimeMs } = fetched;
      // Each step copies the script, which may have 10 MiB, so the event loop runs between them.
      await nextTurn();
      const text = decodeFile(bytes, 'windows-1252');
      if (text.slice(0, 2).includes('\0'))
        throw pacError(url, 'is not text, or is UTF-16 with no BOM; save it as UTF-8');
      if (previous instanceof PacScript && previous.text === text) return { value: previous, lifetimeMs };
      const script = new PacScript(text);
      await nextTurn();
      await this.#withPacErrors(script.compile());
      return { value: script, lifetimeMs };
    });
  }

  get key(): string {
    return this.#script.key;
  }

  async resolve(target: Target): Promise<Decision> {
    const script = await this.#script.get();
    if (!(script instanceof PacScript)) return isDecided(script) ? script : script.resolve(target);
    const host = canonicalHost(target.host) ?? target.host;
    // As in Chromium, the script sees no path or query that TLS would hide from the proxy.
    const path = target.scheme === 'http' || target.scheme === 'ws' ? target.path : '/';
    const result = await this.#withPacErrors(script.find(urlOf({ ...target, host, path }), host));
    return this.#decisions.get(result) ?? this.#decisions.set(result, this.#decide(result));
  }

  stalled(ms: number): Error {
    return pacError(this.#url, `gave no answer in ${ms} ms`);
  }

  /** Reads a result such as `PROXY a:3128; DIRECT`. */
  #decide(result: string): Decision {
    const entries = result.split(';').filter((entry) => entry.trim() !== '');
    const routes = entries.map(parseEntry).filter((route) => route !== undefined);
    const shown = JSON.stringify(result.replace(/\S*:.*@|\S*@/gs, '***@').slice(0, 100));
    if (routes.length === 0)
      throw pacError(this.#url, `returned ${shown}, which is neither "DIRECT" nor "PROXY host:port"`);
    if (routes.length < entries.length)
      warnOnce(
        'WARN_PROXY_PAC',
        pacError(this.#url, `returned ${shown}, with an entry that cannot be read and is skipped`).message,
      );
    const marked = routes.map((route) =>
      route.map((proxy) => ({ ...proxy, isDiscovered: this.#isDiscovered })),
    );
    return decide(marked, this.#reason);
  }

  async #withPacErrors<T>(work: Promise<T>): Promise<T> {
    try {
      return await work;
    } catch (error) {
      if (error instanceof ScriptError) throw pacError(this.#url, error.message);
      throw pacError(this.#url, `cannot be run (${messageOf(error)})`, error);
    }
  }
}

/** The route for one entry of a result. Undefined if it cannot be read. */
function parseEntry(entry: string): Route | undefined {
  if (/^direct$/i.test(entry.trim())) return [];
  const url = urlOfPacEntry(entry.trim());
  try {
    return url === undefined ? undefined : [parseProxyUrl(url, 'PAC')];
  } catch (error) {
    if (error instanceof ProxyError) return undefined;
    throw error;
  }
}
