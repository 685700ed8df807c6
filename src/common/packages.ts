// Our dependencies. Unlike our own code they are read from disk when first needed, which can fail.
import { closeSync, openSync } from 'node:fs';
import { ProxyError, codeOf, isLocalShortage } from './errors';
import { lazy } from './lazy';

/** Like `lazy()`, for a part that needs the package `name`. A failure is a `ProxyError`, and the next call tries again. */
export function lazyWithPackage<Part>(name: string, load: () => Part): () => Part {
  return lazy(() => {
    try {
      assertFreeDescriptor();
      return load();
    } catch (cause) {
      const code = codeOf(cause) ?? 'an error';
      const message = `proxywide cannot load the package ${name} (${code}).`;
      throw isLocalShortage(cause)
        ? new ProxyError(code, `${message} Close some files or raise ulimit -n, and try again.`, { cause })
        : new ProxyError(
            'ERR_PROXY_CONFIG',
            `${message} Install proxywide again, or ${name} beside a bundle.`,
            { cause, setting: undefined },
          );
    }
  });
}

/** Node takes a `package.json` that it cannot open for a missing one, and remembers that for good. */
function assertFreeDescriptor(): void {
  try {
    closeSync(openSync(process.execPath, 'r'));
  } catch (error) {
    if (isLocalShortage(error)) throw error;
  }
}
