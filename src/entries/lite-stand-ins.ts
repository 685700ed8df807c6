import { configError } from '../common/errors';
import type { Found } from '../settings/variables';

// The build of `proxywide/lite` puts these in place of the modules that define the classes of the same names.

class LeftOut {
  constructor(name: string) {
    const remedy = "import from 'proxywide' instead, or name the proxy by its URL";
    throw configError(name, `proxywide/lite has no PAC scripts, system settings or npm settings; ${remedy}`);
  }
}

export class PacResolver extends LeftOut {
  constructor(_url: string, name: string) {
    super(name);
  }
}

export class SystemResolver extends LeftOut {}

export class NpmSettings {
  /** A setting that fails each request as the other two do. */
  proxies(): Found[] {
    return [{ name: 'npm', value: 'system' }];
  }

  variables(): string[] {
    return [];
  }

  noProxy(): undefined {}

  certificateSource(): undefined {}
}
