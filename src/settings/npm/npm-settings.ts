import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import { warnOnce } from '../../common/events';
import { expandHome } from '../text';
import type { Found } from '../variables';
import { NpmConfig } from './config';

export const NPM_HAS_NO_PROXY =
  'The proxy setting is npm, but npm has no proxy, so requests go direct. Run: npm config set https-proxy URL';

/** What `PROXYWIDE_PROXY=npm` stands for: the proxy, exceptions and certificates that npm itself would use. */
export class NpmSettings {
  readonly #config = new NpmConfig();
  #cafile: { written: string; path: string | undefined } | undefined;

  /** The proxies that npm's configuration names. The first is in force, whatever the scheme of the URL. */
  proxies(): Found[] {
    return [this.#config.get('https-proxy'), this.#config.get('proxy')].filter(
      (found) => found !== undefined,
    );
  }

  /** The variables that may change those values. */
  variables(): string[] {
    const names = ['https_proxy', 'proxy', 'noproxy', 'cafile', 'ca'].map((key) => `npm_config_${key}`);
    return names.flatMap((name) => [name, name.toUpperCase()]);
  }

  noProxy(): Found | undefined {
    const found = this.#config.get('noproxy');
    return found?.value.includes('\n') ? { ...found, value: found.value.replace(/\n+/g, ',') } : found;
  }

  /** The full path in `cafile`, else the certificates in `ca`. Like npm, it passes over a file that is not there. */
  certificateSource(): Found | undefined {
    const file = this.#config.get('cafile');
    const path = file && this.#locate(file);
    return file && path ? { name: file.name, value: path } : this.#config.get('ca');
  }

  #locate({ name, value }: Found): string | undefined {
    if (this.#cafile?.written !== value) {
      const path = resolve(expandHome(value));
      this.#cafile = { written: value, path: existsSync(path) ? path : undefined };
      if (!this.#cafile.path)
        warnOnce('WARN_PROXY_SETTING', `${name} names ${path}, which is not there. Correct it or remove it.`);
    }
    return this.#cafile.path;
  }
}
