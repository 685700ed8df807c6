import { closeSync, openSync, readSync } from 'node:fs';
// @ts-expect-error It is an ES module, which the build compiles in.
import { legacyHookDecode } from '@exodus/bytes/encoding-lite.js';

const MAX_BYTES = 64 * 1024;

/** The WHATWG Encoding Standard's "decode": a BOM decides, and else the default of the file's format. */
export function decodeFile(bytes: Buffer, encoding: 'utf-8' | 'windows-1252' = 'utf-8'): string {
  return legacyHookDecode(bytes, encoding);
}

/** Reads a file of settings, which may be a pipe. Past 64 KiB it stops, and throws `EFBIG`. */
export function readSmallFile(path: string): Buffer {
  const bytes = Buffer.alloc(MAX_BYTES + 1);
  const file = openSync(path, 'r');
  try {
    for (let size = 0; size <= MAX_BYTES;) {
      const count = readSync(file, bytes, size, bytes.length - size, null);
      if (count === 0) return bytes.subarray(0, size);
      size += count;
    }
  } finally {
    closeSync(file);
  }
  throw Object.assign(new Error(`${path} is larger than 64 KiB`), { code: 'EFBIG' });
}
