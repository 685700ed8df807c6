import { attempt } from '../common/attempt';

/**
 * The one spelling of a host: lower case, punycode, no brackets, IP addresses in their shortest form.
 * Undefined for text that is no host, so a canonical host is always safe to put in a request.
 */
export function canonicalHost(text: string): string | undefined {
  if (isPlainName(text)) return text;
  // eslint-disable-next-line no-control-regex
  if (/[\x00-\x20/\\?#@]/.test(text)) return undefined;
  const bare = /^\[(.*)\]$/.exec(text)?.[1] ?? text;
  const zone = /^(.*:.*)(%[\w.-]+)$/.exec(bare);
  const url = attempt(() => new URL(`http://${bracketed(zone?.[1] ?? bare)}`));
  return url?.hostname.startsWith('[') ? url.hostname.slice(1, -1) + (zone?.[2] ?? '') : url?.hostname;
}

/** Whether text is a name in lower-case ASCII that cannot be taken for an address. */
export function isPlainName(text: string): boolean {
  return /^(?:[a-z0-9_-]+\.)*[a-z_][a-z0-9_-]*$/.test(text);
}

export interface Address {
  readonly host: string;
  readonly port: number;
}

export function bracketed(host: string): string {
  return host.includes(':') ? `[${host}]` : host;
}

export function authority({ host, port }: Address): string {
  return `${bracketed(host)}:${port}`;
}

/** Splits `host`, `host:port`, `[v6]` or `[v6]:port`. A bare IPv6 address has no port. */
export function splitHostPort(text: string): { host: string; port: string | undefined } {
  const match = /^(\[.*\]|[^:]*):([^:\]]*)$/.exec(text);
  return match ? { host: match[1] ?? '', port: match[2] } : { host: text, port: undefined };
}

export function parsePort(text: string): number | undefined {
  const port = /^\d{1,5}$/.test(text) ? Number(text) : 0;
  return port >= 1 && port <= 65535 ? port : undefined;
}

/** Reads the `host:port` of a CONNECT request. */
export function parseAuthority(text: string): Address | undefined {
  const parts = splitHostPort(text);
  const host = canonicalHost(parts.host);
  const port = parsePort(parts.port ?? '');
  return host && port ? { host, port } : undefined;
}
