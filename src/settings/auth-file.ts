// The `authFile` setting: a mounted secret, which is read on first need and again when the proxy has refused it.
import { closeSync, openSync, readSync } from 'node:fs';
import { resolve } from 'node:path';
import { BoundedMap } from '../common/bounded-map';
import { codeOf, configError } from '../common/errors';
import type { AuthFunction } from './options';
import { parseCredentials } from './secrets';
import { decodeFile, expandHome } from './text';
import type { Found } from './variables';

const MAX_BYTES = 64 * 1024;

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
  const login = decodeFile(readStart(path, name)).trim();
  parseCredentials(login, `${name} (${path})`);
  return login;
}

function readStart(path: string, name: string): Buffer {
  const bytes = Buffer.alloc(MAX_BYTES + 1);
  let file: number | undefined;
  let size: number;
  try {
    size = readSync((file = openSync(path, 'r')), bytes);
  } catch (error) {
    throw configError(
      name,
      `${path} cannot be read (${codeOf(error)}); name a file that holds user:password`,
    );
  } finally {
    if (file !== undefined) closeSync(file);
  }
  if (size > MAX_BYTES)
    throw configError(name, `${path} is larger than 64 KiB; it must hold the login alone`);
  return bytes.subarray(0, size);
}
