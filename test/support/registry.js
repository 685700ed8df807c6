'use strict';
// Writes Windows's proxy settings in the formats of its registry.

const SETTINGS_KEY = 'Software\\Microsoft\\Windows\\CurrentVersion\\Internet Settings';

/** A connection's binary settings. The texts are strings or bytes. */
function connection({ flags, proxy = '', exceptions = '', pac = '' }) {
  const numbers = (...values) => Buffer.from(new Uint32Array(values).buffer);
  const parts = [numbers(70, 1, flags)];
  for (const text of [proxy, exceptions, pac])
    parts.push(numbers(Buffer.byteLength(text)), Buffer.from(text));
  return Buffer.concat([...parts, Buffer.alloc(32)]);
}

function written(value) {
  if (typeof value === 'string') return `"${value.replace(/["\\]/g, '\\$&')}"`;
  if (typeof value === 'number') return `dword:${value.toString(16).padStart(8, '0')}`;
  const bytes = [...value].map((byte) => byte.toString(16).padStart(2, '0')).join();
  return `hex:${bytes.replace(/.{75}/g, '$&\\\r\n  ')}`;
}

/** A `.reg` file with these keys and their values. A `-` before a key deletes it. */
function registryFile(keys) {
  const sections = Object.entries(keys).map(([key, values]) =>
    [`[${key}]`, ...Object.entries(values).map(([name, value]) => `"${name}"=${written(value)}`), ''].join(
      '\r\n',
    ),
  );
  return Buffer.from(['\uFEFFWindows Registry Editor Version 5.00\r\n', ...sections].join('\r\n'), 'utf16le');
}

module.exports = { SETTINGS_KEY, connection, registryFile };
