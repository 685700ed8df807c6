import type { SecureContext, TLSSocket } from 'node:tls';
import { type Method, patch } from '../common/patch';
import { clientOptionsOf } from '../internals/secure-context';
import { TAKES_CONTEXT } from '../internals/ways-in';
import type { Config } from '../settings/config';
import type { CreateContext } from '../settings/trust/contexts';
import { loadContexts } from '../sockets/dial';
import { state } from './state';

/** Gives the `ca` setting to every TLS client of the process, and to no server. Without one, the patches are idle. */
export function hookTrust(): void {
  const tls = require('node:tls') as typeof import('node:tls');
  patch<CreateContext>(tls, 'createSecureContext', (create) => (options): SecureContext => {
    const settings = settingsThatAddTrust();
    return settings ? loadContexts().createContext(create, settings, options) : create(options);
  });
  const wrap = (original: Method): Method =>
    function (this: TLSSocket, ...args) {
      const options = clientOptionsOf(this);
      const settings = options && settingsThatAddTrust();
      if (settings) {
        const context = options.secureContext || tls.createSecureContext(options);
        options.secureContext = loadContexts().forClient(tls.createSecureContext, settings, context);
      }
      return original.apply(this, args);
    };
  patch(tls.TLSSocket.prototype, TAKES_CONTEXT, wrap);
}

function settingsThatAddTrust(): Config | undefined {
  const settings = state.isRunning ? state.router.settings : undefined;
  return settings?.addsCertificates() ? settings : undefined;
}
