import { authority } from '../../settings/host';
import type { ProxyServer } from '../../settings/proxy-server';
import { type Secret, parseCredentials } from '../../settings/secrets';
import { failure } from '../tunnel/failures';
import type { RouteAttempt } from '../tunnel/route-attempt';

/** What the `auth` setting has for this proxy. A function is asked anew each time, so tokens can rotate. */
export async function askForSecret(
  attempt: RouteAttempt,
  proxy: ProxyServer,
  schemes: string[],
): Promise<Secret | undefined> {
  const auth = attempt.params.settings.auth(proxy);
  if (typeof auth !== 'function') return auth;
  attempt.waitingFor = 'wants a login, and the function in option "auth" gave none';
  let credentials;
  try {
    credentials = await attempt.locally(
      auth({ proxy: proxy.label, target: authority(attempt.params.target), schemes }),
    );
  } catch (cause) {
    const what = 'wants a login, and the function in option "auth" failed';
    throw failure(attempt, 'ERR_PROXY_AUTH', what, 'Mend the error given as the cause', { cause });
  }
  return credentials ? parseCredentials(credentials, 'option "auth"') : undefined;
}
