import { clearTimeout, setTimeout } from '../common/timers';
import { timedOut } from '../tunnel/failures';
import { RouteAttempt, ignore } from '../tunnel/route-attempt';
import { reachProxy } from '../tunnel/route';
import { receive } from '../tunnel/wire';

/**
 * Waits for any sign of life from the route's last proxy, on a connection of its own. The request has no
 * host, so no proxy can pass it on; an error page or a hang-up is as good an answer as any.
 */
export async function ping(attempt: RouteAttempt): Promise<void> {
  const socket = await reachProxy(attempt);
  attempt.waitingFor = 'did not answer';
  socket.write('OPTIONS * HTTP/1.1\r\nMax-Forwards: 0\r\nConnection: close\r\n\r\n');
  await receive(attempt, socket).catch(ignore);
  socket.destroy();
}

/**
 * A forwarded request that gets no answer may have met a slow origin, which is the caller's business,
 * or a dead proxy, which is ours. At half the time limit a ping tells them apart. Returns the way to stop.
 */
export function watchForSilence(
  { params, route, reason }: RouteAttempt,
  onSilent: (error: Error) => void,
): () => void {
  const limit = params.settings.timeout();
  let attempt: RouteAttempt | undefined;
  const stop = (): void => {
    clearTimeout(timer);
    attempt?.close();
  };
  let timer = setTimeout(() => {
    const second = (attempt = new RouteAttempt({ ...params, onStep: undefined }, route, reason));
    timer = setTimeout(() => onSilent(timedOut(second, limit)), limit / 2);
    ping(second).then(stop, stop);
  }, limit / 2);
  return stop;
}
