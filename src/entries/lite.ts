import { type Handle, bootstrap as start } from '../bootstrap';
import type { Options } from '../settings/options';

export { explain } from '../bootstrap';
export { ProxyError } from '../common/errors';

export type * from './types';

/**
 * `bootstrap()` for small bundles. It has no PAC scripts, OS settings or npm settings: a request that needs one
 * fails with `ERR_PROXY_CONFIG`. It shares the running handle with the full package.
 *
 * @throws {ProxyError} `ERR_PROXY_CONFIG` if an option cannot be used.
 */
export function bootstrap(options?: Options): Handle {
  return start(options);
}
