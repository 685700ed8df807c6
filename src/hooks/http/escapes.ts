import type { ClientRequest } from 'node:http';
import type { Socket } from 'node:net';
import { ProxyError } from '../../common/errors';
import { reportError } from '../../common/events';
import { socketBeneath } from '../../internals/http';
import { isDecided, isDirect } from '../../routing/decision';
import { targetOfAbsoluteForm } from '../../routing/target';
import { type Address, authority } from '../../settings/host';
import type { Context } from '../context';

/**
 * The last check for `http`: fails a request that is to be proxied, and is about to get a connection that its agent
 * dialled unseen to the target's port. Calls `proceed` with the error, or with none.
 */
export function checkSocket(
  context: Context,
  request: ClientRequest,
  socket: Socket,
  proceed: (error?: Error) => void,
): void {
  const dialled = unusedDial(context, socket);
  const dial = dialled && context.pendingRequests.find({ host: request.host, port: dialled.port })?.dial;
  // An absolute URL in the request shows that the peer is a proxy of the program's own.
  if (!dial || isDirect(dial.routing) || targetOfAbsoluteForm(request.path) || context.router.bypass(dialled))
    return proceed();
  const refuse = (): void => proceed(escapeError(dial.target, dialled));
  // A request that has its socket already cannot wait for a script.
  if (isDecided(dial.routing) || request.socket) return refuse();
  // A script may yet say direct. The request is not there to hear of the socket's failure meanwhile.
  socket.on('error', () => {});
  dial.routing
    .resolve(dial.target)
    .then((decision) => (isDirect(decision) ? proceed(socket.errored ?? undefined) : refuse()), proceed);
}

/** Where a socket that we left alone was dialled, unless it has carried a handshake with a proxy. Asked once for each. */
function unusedDial({ leftAlone }: Context, top: Socket): Address | undefined {
  for (
    let socket: Socket | undefined = top;
    socket && !socket.readableDidRead;
    socket = socketBeneath(socket)
  ) {
    const dialled = leftAlone.get(socket);
    if (leftAlone.delete(socket)) return dialled;
  }
  return undefined;
}

function escapeError(address: Address, dialled: Address): ProxyError {
  const target = authority(address);
  const message =
    `The request to ${target} was about to pass the proxy by: its agent connected to ${authority(dialled)} by itself. ` +
    'Have the agent pass its options on to net.connect(), set PROXYWIDE_SOCKETS=route, or add the host to NO_PROXY.';
  const error = new ProxyError('ERR_PROXY_DENIED', message, { target });
  reportError(error);
  return error;
}
