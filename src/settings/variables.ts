import { clean } from './text';

export type Scheme = 'http' | 'https' | 'ws' | 'wss' | 'tcp';

/** A setting's text, and the name to show for it. */
export interface Found<Value = string> {
  readonly name: string;
  readonly value: Value;
}

const bothCases = (...names: string[]): string[] => names.flatMap((name) => [name, name.toUpperCase()]);

/** The standard variables for each scheme, strongest first. */
export const STANDARD_VARIABLES: Readonly<Record<Scheme, readonly string[]>> = {
  http: bothCases('http_proxy', 'all_proxy'),
  https: bothCases('https_proxy', 'all_proxy'),
  ws: bothCases('ws_proxy', 'http_proxy', 'all_proxy'),
  wss: bothCases('wss_proxy', 'https_proxy', 'all_proxy'),
  tcp: bothCases('all_proxy'),
};

export const PROXY_VARIABLES = bothCases('http_proxy', 'https_proxy', 'ws_proxy', 'wss_proxy', 'all_proxy');

export const NO_PROXY_VARIABLES = bothCases('no_proxy');

const BOM = '\uFEFF';
let marked: string[] = [];

/** Node's `--env-file` makes a file's BOM part of the first name. Looking once spares each read a second try. */
export function findMarkedVariables(): void {
  marked = Object.keys(process.env).flatMap((name) => (name.startsWith(BOM) ? [name.slice(1)] : []));
}

/** Reads a variable now. An empty one is unset. */
export function variable(name: string): Found | undefined {
  const raw = process.env[name] ?? (marked.includes(name) ? process.env[BOM + name] : undefined);
  if (!raw || isForgedByRequest(name)) return undefined;
  const value = clean(raw);
  return value === '' ? undefined : { name, value };
}

export function firstVariable(names: readonly string[]): Found | undefined {
  for (const name of names) {
    const found = variable(name);
    if (found) return found;
  }
  return undefined;
}

/** Under CGI a client's `Proxy:` header arrives as `HTTP_PROXY`. On Windows that is also `http_proxy`. */
function isForgedByRequest(name: string): boolean {
  const exposed = name === 'HTTP_PROXY' || (name === 'http_proxy' && process.platform === 'win32');
  return exposed && Boolean(process.env.REQUEST_METHOD);
}
