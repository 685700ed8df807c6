import { codeOf, messageOf } from '../common/errors';
import { isSameSecret } from '../proxy/relay/private-access';
import { Relay } from '../proxy/relay/relay';
import { routerFor } from '../routing/router';
import { authority } from '../settings/host';
import { UsageError, complain, print, printable } from './output';

/** The relay's login comes from a variable, since any user of the machine can read a command line. */
const LOGIN_VARIABLE = 'PROXYWIDE_RELAY_LOGIN';

type Flags = { port?: string; host?: string };

/** `proxywide relay`: serves until it is interrupted. */
export async function relay(args: string[], flags: Flags, json: boolean): Promise<number> {
  if (args.length > 0) throw new UsageError('relay takes no argument; give the port as --port N');
  const port = /^\d{1,5}$/.test(flags.port ?? '') ? Number(flags.port) : Infinity;
  if (port > 65535) throw new UsageError('relay needs --port, from 0 (any free one) to 65535');
  const login = routerFor({}).settings.variable(LOGIN_VARIABLE)?.value;
  if (login?.includes(':') === false) throw new UsageError(`${LOGIN_VARIABLE} must be user:password`);

  const server = new Relay(
    login === undefined
      ? {}
      : { authenticate: ({ username, password }) => isSameSecret(`${username}:${password}`, login) },
  );
  const log = (event: object, line: string): void => print(json ? JSON.stringify(event) : printable(line));
  server.on('connect', ({ method, host, port: to, route }) => {
    const target = authority({ host, port: to });
    log({ event: 'connect', method, target, route }, `${method} ${target} -> ${route}`);
  });
  server.on('error', (error) =>
    log({ event: 'error', code: codeOf(error), message: error.message }, `failed: ${error.message}`),
  );
  try {
    const bound = await server.listen(port, flags.host);
    log({ event: 'listening', ...bound }, `Listening on ${bound.url} (HTTP and SOCKS5)`);
  } catch (error) {
    const remedy =
      codeOf(error) === 'ERR_PROXY_CONFIG'
        ? `The login goes in ${LOGIN_VARIABLE}.`
        : 'Choose another --port or --host.';
    complain(`${messageOf(error).replace(/\.?$/, '.')} ${remedy}`);
    return 1;
  }
  await new Promise((resolve) => process.once('SIGINT', resolve).once('SIGTERM', resolve));
  await server.close();
  return 0;
}
