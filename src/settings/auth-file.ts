// The `authFile` setting: a mounted secret, which is read on first need and again when the proxy has refused it.
import { resolve } from 'node:path';
import { BoundedMap } from '../common/bounded-map';
import { codeOf, configError } from '../common/errors';
import { lazy } from '../common/lazy';
import type { AuthFunction } from './options';
import { parseCredentials } from './secrets';
import { expandHome } from './text';
import type { Found } from './variables';

const loadTextFile = lazy(() => require('./text-file') as typeof import('./text-file'));

const readers = new BoundedMap<string, AuthFunction>(50);

/** The path that each of those functions reads. */
export const authFiles = new WeakMap<AuthFunction, string>();

/** An `auth` function that answers from the file. It is the same one for as long as the setting stands. */
export function readerOf({ name, value }: Found): AuthFunction {
  const known = readers.get(`${name} ${value}`);
  if (known) return known;
  const path = resolve(expandHome(value));
  let login: string | undefined;
  const reader: AuthFunction = ({ rejected }) => {
    if (rejected) login = undefined;
    return (login ??= readLogin(path, name));
  };
  authFiles.set(reader, path);
  return readers.set(`${name} ${value}`, reader);
}

function readLogin(path: string, name: string): string {
  const { decodeFile, readSmallFile } = loadTextFile();
  const invalid = (problem: string): Error => configError(name, `${path} ${problem}`, 'authFile');
  let text: string;
  try {
    text = decodeFile(readSmallFile(path));
  } catch (error) {
    if (codeOf(error) === 'EFBIG') throw invalid('is larger than 64 KiB; it must hold the login alone');
    throw invalid(`cannot be read (${codeOf(error)}); name a file that holds user:password`);
  }
  // A password that was decoded wrongly would count against the account.
  if (/[\0\uFFFD]/.test(text)) throw invalid('is not UTF-8 text; save it as UTF-8');
  parseCredentials(text.trim(), `${name} (${path})`);
  return text.trim();
}
