import { attempt } from '../common/errors';
import { type ProxyServer, authority } from './host';
import { inheritedOptions, isSetByParent } from './inherited';
import type { AuthFunction, Options } from './options';
import { parseProxySetting } from './proxy-setting';
import { type Secret, parseCredentials, parseHeaderLines, readerOf, renderHeaders } from './secrets';
import { PROXY_OPTIONS, SETTINGS } from './table';
import { clean } from './text';
import type { Found, ProxySource } from './variables';

const SECRETS = ['auth', 'authFile', 'proxyHeaders'] as const;

/** What is needed of a Config. */
type Ranked = { given: Options; options(): Options; proxySources(): readonly ProxySource[] };

/** The environment or the user's file. */
interface Place {
  readonly variables: ReadonlyMap<string, Found<unknown>>;
  /** Its settings that name a proxy. */
  readonly proxies: readonly ProxySource[];
}

/** A login or headers, and what they came to when they were first parsed. */
interface Candidate<Parsed> extends Found<unknown> {
  readonly option: (typeof SECRETS)[number];
  /** The settings to whose proxies alone it may go. Undefined if it may go to any. */
  readonly meantFor: readonly ProxySource[] | undefined;
  parsed: Parsed | undefined;
}

/**
 * Decides which proxy gets which login and headers. Those that the program gave go to any proxy. Those of the
 * environment go to the proxies that it names, if it names one, and those of the file only to the file's.
 */
export class Recipients {
  readonly #config: Ranked;
  readonly #file: Place;
  readonly #logins: Candidate<Secret>[];
  readonly #headers: Candidate<string>[];

  constructor(config: Ranked, environment: Place, file: Place) {
    const candidates = candidatesIn(config, environment, file);
    this.#config = config;
    this.#file = file;
    this.#logins = candidates.filter(({ option }) => option !== 'proxyHeaders') as Candidate<Secret>[];
    this.#headers = candidates.filter(({ option }) => option === 'proxyHeaders') as Candidate<string>[];
  }

  auth(proxy: ProxyServer | undefined): Secret | AuthFunction | undefined {
    const found = this.#logins.find((login) => this.#isMeantFor(login, proxy));
    if (!found) return proxy && !proxy.login ? this.#loginInFilesUrl(proxy) : undefined;
    if (found.option === 'authFile') return readerOf(found.name, found.value as string);
    if (typeof found.value === 'function') return found.value as AuthFunction;
    return (found.parsed ??= parseCredentials(found.value, found.name));
  }

  headerLines(proxy: ProxyServer | undefined): string {
    const found = this.#headers.find((headers) => this.#isMeantFor(headers, proxy));
    // Headers count as passwords, and travel in clear.
    if (!found || typeof found.value === 'function' || proxy?.isDiscovered) return '';
    const { name, value } = found;
    return (found.parsed ??=
      typeof value === 'string' ? parseHeaderLines(value, name) : renderHeaders(value, name));
  }

  /** Why a proxy did not get the login or the headers that are set, and what to do. */
  whyKeptBack(proxy: ProxyServer): string | undefined {
    const kept = [this.#logins, this.#headers].find(
      (candidates) => candidates.length > 0 && !candidates.some((each) => this.#isMeantFor(each, proxy)),
    )?.[0];
    if (!kept) return undefined;
    const [named] = kept.meantFor ?? [];
    return named
      ? `${kept.name} was kept back, since it is meant for the proxy of ${named.name}, and this is another. Give this one a login in its URL, or in option "auth"`
      : `${kept.name} was kept back, since it goes only to a proxy that the file names. Name this one there, in PROXYWIDE_PROXY`;
  }

  /** A setting names a proxy by its address, or by being the very script or list that led to it. */
  #isMeantFor({ meantFor }: Candidate<unknown>, proxy: ProxyServer | undefined): boolean {
    if (!proxy || !meantFor) return true;
    const chooser = this.#config.proxySources().find(({ name }) => name === proxy.namedBy);
    return (
      meantFor.some(({ value }) => value === chooser?.value) ||
      meantFor.some((source) => hopsAt(source, proxy).length > 0)
    );
  }

  /** The login in a proxy URL of the file, for when a variable names that same proxy without one. */
  #loginInFilesUrl(proxy: ProxyServer): Secret | undefined {
    const withLogins = this.#file.proxies.filter(({ value }) => /@|:.*:.*:/.test(String(value)));
    const login = withLogins.flatMap((source) => hopsAt(source, proxy)).find((hop) => hop.login)?.login;
    return login && { login };
  }
}

/** The settings that hold a login or headers, strongest first. */
function candidatesIn(config: Ranked, environment: Place, file: Place): Candidate<unknown>[] {
  const named = (sources: readonly ProxySource[]): ProxySource[] =>
    sources.filter(({ value }) => !/^(|direct|deny)$/i.test(String(value)));
  const [byVariables, byFile] = [named(environment.proxies), named(file.proxies)];
  const byParent = named(PROXY_OPTIONS.map(parentsProxy));
  const firstToName = (...lists: ProxySource[][]): ProxySource[] | undefined =>
    lists.find((list) => list.length > 0);
  // The parent sent its own login to the proxies of its options and of its variables alike.
  const asInParent =
    byParent.length > 0 ? [...byParent, ...byVariables.filter(({ name }) => !isSetByParent(name))] : [];

  const fromOptions = SECRETS.flatMap((option) => {
    const value = config.options()[option];
    const isGiven = Object.hasOwn(config.given, option);
    const name = `option "${option}"${isGiven ? '' : ' of the parent process'}`;
    const meantFor = isGiven ? undefined : firstToName(asInParent, byVariables, byFile);
    return value ? { option, name, value, meantFor, parsed: undefined } : [];
  });
  const from = ({ variables }: Place, meantFor: ProxySource[] | undefined): Candidate<unknown>[] =>
    SECRETS.flatMap((option) => {
      const found = variables.get(SETTINGS[option].variable);
      return found ? { ...found, option, meantFor, parsed: undefined } : [];
    });
  return [
    ...fromOptions,
    ...from(environment, firstToName(byVariables, byFile, byParent)),
    ...from(file, byFile),
  ];
}

/** A proxy option as the parent process has handed it down. It is empty if it has not. */
function parentsProxy(key: (typeof PROXY_OPTIONS)[number]): ProxySource {
  const value = clean(String(inheritedOptions()[key] ?? ''));
  return { name: `option "${key}" of the parent process`, value };
}

/** The proxies at the address of `proxy` that a setting spells out, also as the fallback of a script. */
function hopsAt({ name, value }: ProxySource, proxy: ProxyServer): ProxyServer[] {
  const setting = attempt(() => parseProxySetting(String(value), name));
  if (!setting || setting.kind === 'deny') return [];
  if (setting.kind === 'pac' || setting.kind === 'system')
    return setting.fallback ? hopsAt({ name, value: setting.fallback }, proxy) : [];
  return [...setting.routes.values()].flat().filter((hop) => authority(hop) === authority(proxy));
}
