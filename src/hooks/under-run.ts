import type { ChildProcess } from 'node:child_process';
import { subscribe } from 'node:diagnostics_channel';
import { errorMonitor } from 'node:events';
import { constants, writeFileSync } from 'node:fs';
import type { Socket } from 'node:net';
import { join } from 'node:path';
import { ProxyError, attempt, codeOf, messageOf } from '../common/errors';
import type { ConnectMessage, ErrorMessage, RouteMessage } from '../common/events';
import { targetOfUrl } from '../routing/target';
import { authority } from '../settings/host';
import type { RunContext } from '../settings/run-context';
import { isUnknownIssuer, trustRemedy } from '../settings/trust/remedy';
import { state } from './state';

/** One line of the file from which `trace` makes its table. No record holds a path, a query or a password. */
export type TraceRecord =
  | { kind: 'route'; target: string; protocol: string; route: string; reason: string }
  | { kind: 'connect'; target: string; route: string; reason: string }
  | { kind: 'failure'; target: string; code?: string; message: string; route?: string };

type Recorder = (record: TraceRecord) => void;

/** Makes this process known to the `run` or `trace` above it. That may be gone, and the program goes on regardless. */
export function reportTo({ members, trace }: RunContext): void {
  if (members) enrol(members);
  if (!trace) return;
  const record = recordEvents(trace);
  state.onDial = (socket, address): void => watchCertificate(socket, authority(address), record);
}

/** Leaves the ID of this process in the folder, and that of each child, which need not be Node. */
function enrol(folder: string): void {
  // It fails once the keeper has gone, and its folder with it.
  const add = (pid: number | undefined): void => attempt(() => writeFileSync(join(folder, String(pid)), ''));
  add(process.pid);
  subscribe('child_process', (message) => {
    const child = (message as { process: ChildProcess }).process;
    child.once('spawn', () => add(child.pid));
  });
}

/** Records this process's events, each in one write, so that none is mixed with another's or lost to a kill. */
export function recordEvents(path: string): Recorder {
  // The file is never made anew, so a daemon does not fill the disk once `trace` has read and removed it.
  const flag = (constants.O_WRONLY | constants.O_APPEND) as never;
  const record: Recorder = (line) =>
    attempt(() => writeFileSync(path, `${JSON.stringify(line)}\n`, { flag }));
  subscribe('proxywide:route', (event) => {
    const { url, routes, reason } = event as RouteMessage;
    if (!URL.canParse(url)) return;
    const target = targetOfUrl(new URL(url));
    const route = routes.join(', ');
    record({ kind: 'route', target: authority(target), protocol: target.scheme, route, reason });
  });
  subscribe('proxywide:connect', (event) => {
    const { target, route, reason, error } = event as ConnectMessage;
    if (!error) return record({ kind: 'connect', target, route, reason });
    if (error instanceof ProxyError || !/^E(?!RR_)/.test(error.code ?? '')) return;
    // Node's own message has no remedy.
    const message = `The connection to ${target} failed. Check the name and port. If this network needs a proxy for it, see the reason for its route.`;
    record({ kind: 'failure', target, code: error.code, message });
  });
  subscribe('proxywide:error', (event) => {
    const { target = '', code, message, proxy } = (event as ErrorMessage).error;
    record({ kind: 'failure', target, code, message, route: proxy });
  });
  return record;
}

/** Records a certificate that is refused. `errorMonitor` does not handle the error, so the program fails as it would have. */
function watchCertificate(socket: Socket, target: string, record: Recorder): void {
  socket.once(errorMonitor as never, (error: unknown) => {
    if (error instanceof ProxyError || !/CERT|SIGNATURE/.test(codeOf(error) ?? '')) return;
    const message = isUnknownIssuer(error)
      ? `The certificate's issuer is not trusted. If the proxy inspects TLS, ${trustRemedy(state.router.settings)}.`
      : messageOf(error);
    record({ kind: 'failure', target, code: codeOf(error), message });
  });
}
