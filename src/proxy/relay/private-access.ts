// Keeps a relay that has no login of its own to the user who started it, since it lends that user's proxy login.
import { createHash, randomBytes, timingSafeEqual } from 'node:crypto';
import { open } from 'node:fs/promises';
import { isIPv4 } from 'node:net';
import { endianness } from 'node:os';
import { monotonicNow, setTimeout } from '../../common/timers';
import { RELAY_PASSWORD_PREFIX } from '../../settings/run-context';
import type { RelayClient } from './options';

/** One end of a TCP connection. */
type End = Pick<RelayClient, 'address' | 'port'>;

/** The ID that Linux shows for every user of another user namespace. */
const OVERFLOW_UID = 65534;
/** A read of the socket table that seems to take longer has met a busy or frozen process. */
const LONGEST_COUNTED_READ_MS = 40;

export function oneTimePassword(): string {
  return RELAY_PASSWORD_PREFIX + randomBytes(18).toString('hex');
}

/** Compares in constant time. */
export function isSameSecret(given: string, expected: string): boolean {
  const digest = (text: string): Buffer => createHash('sha256').update(text).digest();
  return timingSafeEqual(digest(given), digest(expected));
}

/** Whether the system shows who owns a socket, tried on one that listens. Only Linux does, and not in every sandbox. */
export function showsOwners(listener: End): Promise<boolean> {
  return isOwnSocket(listener, { address: isIPv4(listener.address) ? '0.0.0.0' : '::', port: 0 });
}

/** Whether the socket at `local` that is connected to `remote` is this user's. False where the system cannot tell. */
export async function isOwnSocket(local: End, remote: End): Promise<boolean> {
  const uid = process.platform === 'linux' ? process.geteuid?.() : undefined;
  if (uid === undefined || uid === OVERFLOW_UID) return false;
  // A table that changes while it is read may skip a line, so each gets a second look.
  for (const table of [TCP4, TCP6, TCP4, TCP6]) {
    const owner = ownerIn(await table.read(), table.spell(local), table.spell(remote));
    if (owner !== undefined) return owner === uid;
  }
  return false;
}

/** The user whose socket has these two ends, by a table as proc_net(5) describes it. */
export function ownerIn(table: string, local: string, remote: string): number | undefined {
  const ends = `: ${local} ${remote} `;
  for (let at = table.indexOf(ends); at !== -1; at = table.indexOf(ends, at + 1)) {
    const [, , , , uid, , inode] = table.slice(at + ends.length, table.indexOf('\n', at)).split(/ +/);
    // A socket that its process has closed has the inode 0, and passes for root's.
    if (Number(inode) > 0) return Number(uid);
  }
  return undefined;
}

/** One of Linux's lists of all TCP sockets. A read takes milliseconds, so those who wait at one time share it. */
class SocketTable {
  readonly #family: 4 | 6;
  #next: Promise<string> | undefined;
  /** How long the last read took, once it has ended. */
  #lastReadMs: Promise<number> = Promise.resolve(0);

  constructor(family: 4 | 6) {
    this.#family = family;
  }

  /** The text of a read that begins after this call. An older one could show an earlier owner of the same port. */
  read(): Promise<string> {
    return (this.#next ??= this.#readSoon());
  }

  async #readSoon(): Promise<string> {
    const lastReadMs = await this.#lastReadMs;
    // A burst takes a moment to come in, and waiting for it is cheaper than a second read.
    await new Promise((resolve) => setTimeout(resolve, lastReadMs / 4));
    this.#next = undefined;
    const startedAt = monotonicNow();
    const text = readProcFile(this.#family === 4 ? '/proc/net/tcp' : '/proc/net/tcp6').catch(() => '');
    this.#lastReadMs = text.then(() => Math.min(monotonicNow() - startedAt, LONGEST_COUNTED_READ_MS));
    return text;
  }

  /** An end as the table writes it: in hexadecimal, by words in the machine's own order. Of IPv6 it knows `::` and `::1`. */
  spell({ address, port }: End): string {
    const ipv4 = address.replace(/^::ffff:/, '');
    const ipv6 = ['::', '::1'].indexOf(address);
    if (!isIPv4(ipv4) && ipv6 === -1) return 'unknown';
    const tail = isIPv4(ipv4) ? [0xff, 0xff, ...ipv4.split('.').map(Number)] : [0, 0, 0, 0, 0, ipv6];
    const whole = Buffer.concat([Buffer.alloc(10), Buffer.from(tail)]);
    const bytes = this.#family === 4 && isIPv4(ipv4) ? whole.subarray(12) : whole;
    if (endianness() === 'LE') bytes.swap32();
    return `${bytes.toString('hex')}:${port.toString(16).padStart(4, '0')}`.toUpperCase();
  }
}

const [TCP4, TCP6] = [new SocketTable(4), new SocketTable(6)];

/** Linux gives less than a page for each buffer, so `readFile()` would make a trip to the thread pool for every 27 sockets. */
async function readProcFile(path: string): Promise<string> {
  const space = Buffer.allocUnsafe(256 * 1024);
  const buffers = Array.from({ length: 128 }, (_, at) => space.subarray(at * 2048, (at + 1) * 2048));
  const file = await open(path);
  try {
    let text = '';
    for (;;) {
      const { bytesRead } = await file.readv(buffers);
      if (bytesRead === 0) return text;
      text += space.toString('latin1', 0, bytesRead);
    }
  } finally {
    await file.close();
  }
}
