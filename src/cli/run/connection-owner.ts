// Tells who has opened a connection to the relay, for programs such as Chromium that take no login from a URL.
import { readFile } from 'node:fs/promises';
import { endianness } from 'node:os';

/** The ID that Linux shows for every user of another user namespace. */
const OVERFLOW_UID = 65534;

/** Whether the connection between these two ports of 127.0.0.1 is this user's. False where the system cannot tell. */
export async function isOwnConnection(clientPort: number, serverPort: number): Promise<boolean> {
  const uid = process.platform === 'linux' ? process.geteuid?.() : undefined;
  if (uid === undefined || uid === OVERFLOW_UID) return false;
  // A table that changes while it is read may skip a line, so each gets a second look.
  for (const table of ['tcp', 'tcp6', 'tcp', 'tcp6']) {
    const text = await readFile(`/proc/net/${table}`, 'latin1').catch(() => '');
    const owner = ownerIn(text, clientPort, serverPort);
    if (owner !== undefined) return owner === uid;
  }
  return false;
}

/** The user whose socket that is, by a table as proc_net(5) describes it. */
export function ownerIn(table: string, clientPort: number, serverPort: number): number | undefined {
  const [loopback, mapped] = endianness() === 'LE' ? ['0100007F', 'FFFF0000'] : ['7F000001', '0000FFFF'];
  const end = (port: number): string =>
    `(?:0{16}${mapped})?${loopback}:${port.toString(16).toUpperCase().padStart(4, '0')}`;
  // A socket that its process has closed has the inode 0, and passes for root's.
  const line = new RegExp(`: ${end(clientPort)} ${end(serverPort)}(?: +\\S+){4} +(\\d+) +\\S+ +[1-9]`);
  const uid = line.exec(table)?.[1];
  return uid === undefined ? undefined : Number(uid);
}
