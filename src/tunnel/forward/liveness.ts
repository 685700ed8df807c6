import { timedOut } from '../failures';
import { Leg, ignore } from '../leg';
import { reachProxy } from '../route';
import { receive } from '../wire';

/**
 * Waits for any sign of life from the route's last proxy, on a connection of its own. The request has no
 * host, so no proxy can pass it on; an error page or a hang-up is as good an answer as any.
 */
export async function ping(leg: Leg): Promise<void> {
  const socket = await reachProxy(leg);
  leg.waitingFor = 'did not answer';
  socket.write('OPTIONS * HTTP/1.1\r\nMax-Forwards: 0\r\nConnection: close\r\n\r\n');
  await receive(leg, socket).catch(ignore);
  socket.destroy();
}

/**
 * A forwarded request that gets no answer may have met a slow origin, which is the caller's business,
 * or a dead proxy, which is ours. At half the time limit a ping tells them apart. Returns the way to stop.
 */
export function watchForSilence({ job, route, reason }: Leg, onSilent: (error: Error) => void): () => void {
  const limit = job.settings.timeout();
  let leg: Leg | undefined;
  const stop = (): void => {
    clearTimeout(timer);
    leg?.close();
  };
  let timer = setTimeout(() => {
    const second = (leg = new Leg({ ...job, onStep: undefined }, route, reason));
    timer = setTimeout(() => onSilent(timedOut(second, limit)), limit / 2);
    ping(second).then(stop, stop);
  }, limit / 2);
  return stop;
}
