import { Socket } from 'node:net';
import tls from 'node:tls';
import { adoptAsIs, adoptUnderTls, handleOf, isUnderTls, isUnreferenced } from './handle';
import { OWN_DIAL, unmocked } from './mocks';
import { setConnecting } from './socket';

/** Tries all that `handle.ts` does, on sockets that never dial. True if Node behaves as the tested releases do. */
export function handleMoveWorks(): boolean {
  const sockets: Socket[] = [];
  const options = { host: 'trial.invalid', port: 1, lookup: (): void => {}, [OWN_DIAL]: true };
  const kept = <Made extends Socket>(socket: Made): Made => (
    sockets.unshift(socket),
    socket.on('error', () => {})
  );
  const plain = (): Socket => kept(new Socket()).connect(options);
  const donor = (): Socket => {
    const socket = plain();
    setConnecting(socket, false);
    return socket;
  };

  const movesPlain = (): boolean => {
    const [socket, from] = [plain().unref(), donor()];
    const [handle, wasUnreferenced] = [handleOf(from), isUnreferenced(socket)];
    adoptAsIs(socket, from, { read: 1, written: 2 });
    return (
      wasUnreferenced && handleOf(socket) === handle && socket.bytesRead === 1 && socket.bytesWritten === 2
    );
  };
  const movesTls = (): boolean => {
    const [socket, from] = [kept(tls.connect(options)), donor()];
    const wasFree = !isUnderTls(socket);
    adoptUnderTls(socket, from, null);
    return wasFree && !from.connecting && isUnderTls(from) && handleOf(socket)?._parent === handleOf(from);
  };
  try {
    return unmocked(() => movesPlain() && movesTls());
  } catch {
    return false;
  } finally {
    for (const socket of sockets) socket.destroy();
  }
}
