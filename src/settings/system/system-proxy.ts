import { execFile } from 'node:child_process';
import { Deadline } from '../../common/deadline';
import { codeOf, configError } from '../../common/errors';
import { type ProxyServer, bracketed, splitHostPort } from '../host';
import { parseProxyUrl } from '../proxy-setting';
import { clean } from '../text';

/** What a system's proxy settings say, in one shape for all. They are tried in the order of the fields. */
export interface SystemProxy {
  readonly system: 'Windows' | 'macOS' | 'GNOME' | 'KDE';
  /** Look for a PAC script on the network (WPAD). */
  discover?: boolean;
  /** The URL or path of a PAC script. */
  pac?: string;
  http?: ProxyServer;
  https?: ProxyServer;
  /** Serves whatever has no proxy of its own. */
  socks?: ProxyServer;
  /** Exceptions to the manual proxies, as that system writes them. */
  bypass: string[];
  /** The exceptions are the only hosts that use the proxies. */
  reversed?: boolean;
}

export const SYSTEM_SETTING = 'system';

/**
 * Reads a dialog's host and port fields. People paste a whole URL as the host, whose port then holds.
 * `https://` there is taken to name the traffic, since no dialog offers TLS to the proxy.
 */
export function proxyOfFields(
  scheme: 'http' | 'socks5h',
  hostField: string | undefined,
  portField: string | undefined,
): ProxyServer | undefined {
  const [, written = '', login = '', address = ''] =
    /^(?:(\w*):?\/\/)?(.*@)?(.*?)\/*$/s.exec(clean(hostField ?? '')) ?? [];
  const { host, port = Number(portField) ? portField : undefined } = splitHostPort(address);
  if (host === '') return undefined;
  const chosen = /^socks4/i.test(written) ? written : /^socks/i.test(written) ? 'socks5h' : scheme;
  const name = host.startsWith('[') ? host : bracketed(host);
  return parseProxyUrl(`${chosen}://${login}${name}${port ? `:${port}` : ''}`, SYSTEM_SETTING);
}

const TIME_LIMIT_MS = 10_000;

/** The errors which say that a tool, or the setting that it was asked for, does not exist on this machine. */
const absences = new WeakSet<object>();

/** Resolves to undefined if the tool or setting that is being read does not exist. */
export function unlessAbsent<Result>(reading: Promise<Result>): Promise<Result | undefined> {
  return reading.catch((error: Error) => (absences.has(error) ? undefined : Promise.reject(error)));
}

/**
 * Runs one of the system's tools, with a time limit and no shell, and resolves to its output. Output that does not
 * fit `whole` is a failure, since it would otherwise read as "no proxy".
 */
export function runTool(command: string, args: string[], whole: RegExp): Promise<string> {
  const failure = (what: string): Error =>
    configError(SYSTEM_SETTING, `${command} ${what}; name the proxy in PROXYWIDE_PROXY instead`);
  return new Promise((resolve, reject) => {
    // The error is no `cause`: it quotes output that can hold a password.
    const fail = (error: { code?: unknown; signal?: string | null }): void => {
      const ours = failure(`failed (${codeOf(error) ?? error.signal ?? `exit code ${String(error.code)}`})`);
      if (error.code === 1 || error.code === 'ENOENT') absences.add(ours);
      reject(ours);
    };
    try {
      const child = execFile(command, args, { windowsHide: true }, (error, stdout) => {
        deadline.clear();
        if (error) fail(error);
        else if (whole.test(stdout)) resolve(stdout);
        else reject(failure('printed no settings, or only a part of them'));
      });
      const deadline = new Deadline(TIME_LIMIT_MS, () => {
        reject(failure(`gave no answer in ${TIME_LIMIT_MS} ms`));
        child.kill('SIGKILL');
      });
    } catch (error) {
      // The permission model refuses at once.
      fail(error as NodeJS.ErrnoException);
    }
  });
}
