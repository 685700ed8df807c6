import type { Route } from '../settings/proxy-setting';
import type { ProxyServer } from '../settings/proxy-url';
import { fieldValue, fieldsOf, keepFields } from './http1/fields';
import type { ConnectParams, RouteAttempt } from './route-attempt';

const USER_AGENT = `proxywide node/${process.versions.node}`;

/** The lines that an HTTP proxy gets from us: a login, `proxyHeaders`, and the client's own if it is the last hop. */
export function proxyLines(
  params: ConnectParams,
  route: Route,
  proxy: ProxyServer,
  authorization: string | undefined,
): string {
  const { settings, headerLines = '' } = params;
  const login = authorization === undefined ? '' : `Proxy-Authorization: ${authorization}\r\n`;
  return merged(merged(login, settings.headerLines()), proxy === route.at(-1) ? headerLines : '');
}

/**
 * The lines of a CONNECT. Like curl's it has `User-Agent`, without which some filters refuse it, and
 * `Proxy-Connection`, without which some proxies close in the middle of a login.
 */
export function connectLines(
  attempt: RouteAttempt,
  proxy: ProxyServer,
  authorization: string | undefined,
): string {
  const agent = fieldValue(attempt.params.headerLines ?? '', 'user-agent') ?? USER_AGENT;
  return merged(
    proxyLines(attempt.params, attempt.route, proxy, authorization),
    `User-Agent: ${agent}\r\nProxy-Connection: keep-alive\r\n`,
  );
}

/** `first`, and those of the `others` whose name it does not have. */
function merged(first: string, others: string): string {
  if (first === '' || others === '') return first + others;
  const taken = fieldsOf(first).map(({ name }) => name);
  return first + keepFields(others, (name) => !taken.includes(name));
}
