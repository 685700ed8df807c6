import { authority } from '../../settings/host';
import type { ProxyServer } from '../../settings/proxy-url';
import { type Secret, parseCredentials } from '../../settings/values';
import { failure } from '../failures';
import type { Leg } from '../leg';

/** What the `auth` setting has for this proxy. A function is asked anew each time, so tokens can rotate. */
export async function askForSecret(
  leg: Leg,
  proxy: ProxyServer,
  schemes: string[],
): Promise<Secret | undefined> {
  const auth = leg.job.settings.auth();
  if (typeof auth !== 'function') return auth;
  leg.waitingFor = 'wants a login, and the function in option "auth" gave none';
  let credentials;
  try {
    credentials = await auth({ proxy: proxy.label, target: authority(leg.job.target), schemes });
  } catch (cause) {
    const what = 'wants a login, and the function in option "auth" failed';
    throw failure(leg, 'ERR_PROXY_AUTH', what, 'Mend the error given as the cause', { cause });
  }
  return credentials ? parseCredentials(credentials, 'option "auth"') : undefined;
}
