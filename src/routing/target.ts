import { type Address, authority, bracketed, canonicalHost } from '../settings/host';
import type { Scheme } from '../settings/variables';

/** Where a request or connection is going. */
export interface Target extends Address {
  readonly scheme: Scheme;
  /** Path and query, where the client has shown them. */
  readonly path?: string;
}

const DEFAULT_PORTS: Readonly<Record<string, number>> = { http: 80, https: 443, ws: 80, wss: 443 };

export function isSecure(scheme: Scheme): boolean {
  return scheme === 'https' || scheme === 'wss';
}

/** The scheme of a request, given whether it uses TLS and what it asks to upgrade to. */
export function schemeOf(secure: boolean, upgrade?: unknown): Scheme {
  if (typeof upgrade === 'string' && /websocket/i.test(upgrade)) return secure ? 'wss' : 'ws';
  return secure ? 'https' : 'http';
}

/** A scheme that is not HTTP or WebSocket counts as plain TCP. */
export function targetOfUrl(url: URL): Target {
  const name = url.protocol.slice(0, -1);
  const defaultPort = DEFAULT_PORTS[name];
  return {
    scheme: defaultPort === undefined ? 'tcp' : (name as Scheme),
    host: canonicalHost(url.hostname) ?? url.hostname,
    port: url.port === '' ? (defaultPort ?? 0) : Number(url.port),
    path: url.pathname + url.search,
  };
}

/** The target of an absolute-form request line, with its path as it was written. */
export function targetOfAbsoluteForm(path: string): Target | undefined {
  const origin = /^(?:https?|wss?):\/\/[^/?#]+/i.exec(path)?.[0];
  if (!origin || !URL.canParse(origin)) return undefined;
  return { ...targetOfUrl(new URL(origin)), path: withSlash(path.slice(origin.length)) };
}

export function withSlash(path: string): string {
  return path.startsWith('/') ? path : `/${path}`;
}

export function sameAddress(a: Address, b: Address): boolean {
  return (
    a.port === b.port && (a.host === b.host || canonicalHost(a.host) === (canonicalHost(b.host) ?? null))
  );
}

export function originOf(target: Target): string {
  const isDefault = target.port === DEFAULT_PORTS[target.scheme];
  return `${target.scheme}://${isDefault ? bracketed(target.host) : authority(target)}`;
}

export function urlOf(target: Target): string {
  return originOf(target) + withSlash(target.path ?? '');
}
