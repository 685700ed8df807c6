import { statSync } from 'node:fs';
import { pathToFileURL } from 'node:url';
import { attempt } from '../common/attempt';
import { configError } from '../common/errors';
import { expandHome } from './text';

const WINDOWS_PATH = /^([a-z]:[\\/]|\\\\)/i;
const EVIDENT_PATH = /^(~|\.\.?)?[\\/]/;
const PAC_FILE = /^[^\n?]*\.(pac|dat)$/i;
/** What the paths of PAC servers look like. The last is Microsoft's ISA and TMG. */
const PAC_PATH = /pac(file)?(?![a-z])|wpad|\.dat\b|auto-?(proxy|config)|routing\.script/i;
/** An http URL, and its path and query. An `@` before the query would make the path part of a password. */
const WEB_URL = /^https?:\/\/(?:[^\s/]*@)?[\w.:[\]-]+(\/[^\s@,;>?]*(?:\?\S*)?)$/i;

/** Whether a value with no `pac+` can only be where a PAC script is. */
export function isPacLocation(text: string): boolean {
  if (/^file:[\\/][^@]*$|^data:[^,@]*(;base64,|,[^]*FindProxyForURL)/i.test(text)) return true;
  const path = WEB_URL.exec(text)?.[1];
  if (path !== undefined) return PAC_PATH.test(path);
  if (WINDOWS_PATH.test(text)) return true;
  if (EVIDENT_PATH.test(text))
    return !text.startsWith('//') && (PAC_FILE.test(text) || isFile(expandHome(text)));
  return !text.includes(':') && (PAC_FILE.test(text) || (/\.js$/i.test(text) && isFile(text)));
}

/** The `file:` URL of a PAC script's path. A relative one has to exist, since it could be a URL with no scheme. */
export function pacUrlOfPath(path: string, setting: string): string {
  const isWindowsPath = WINDOWS_PATH.test(path);
  if (isWindowsPath && process.platform !== 'win32')
    throw configError(
      setting,
      'it is a Windows path; write pac+ and the path that the PAC file has on this system',
    );
  if (isWindowsPath || EVIDENT_PATH.test(path) || isFile(path)) return pathToFileURL(expandHome(path)).href;
  throw configError(
    setting,
    'it names no PAC file in this folder, and is no valid http:, https:, file: or data: URL; ' +
      'write pac+http://host/proxy.pac, or pac+ and a full path',
  );
}

/** For a relative path with later entries. In another folder its file is missing, which must not lead to those. */
export function assertIsThere(url: string, setting: string): void {
  if (!isFile(new URL(url)))
    throw configError(setting, 'it names no PAC file in this folder; write pac+ and a full path');
}

function isFile(path: string | URL): boolean {
  return attempt(() => statSync(path).isFile()) ?? false;
}
