import type { ChildProcess } from 'node:child_process';
import { subscribe } from 'node:diagnostics_channel';
import { errorMonitor } from 'node:events';
import { constants, writeFileSync } from 'node:fs';
import type { Socket } from 'node:net';
import { join } from 'node:path';
import { attempt } from '../common/attempt';
import { ProxyError, codeOf, messageOf } from '../common/errors';
import type { ConnectMessage, RouteMessage } from '../common/events';
import { targetOfUrl } from '../routing/target';
import { authority } from '../settings/host';
import type { RunContext } from '../settings/run-context';
import { isUnknownIssuer, trustRemedy } from '../settings/trust/remedy';
import { isTls } from '../sockets/hold';
import { state } from './state';

/** One line of the file from which `trace` makes its table. No record holds a path, a query or a password. */
export type TraceRecord =
  | { kind: 'route'; target: string; protocol: string; route: string; reason: string }
  | { kind: 'connect'; target: string; route: string; reason: string }
  | { kind: 'failure'; target: string; code?: string; message: string; route?: string };

export type Recorder = (record: TraceRecord) => void;

/** Makes this process known to the `run` or `trace` above it. That may be gone, and the program goes on regardless. */
export function reportTo({ members, trace }: RunContext): void {
  if (members) enrol(members);
  if (!trace) return;
  const record = openRecorder(trace);
  recordRoutes(record);
  subscribe('proxywide:error', (event) => record(proxyFailure((event as { error: ProxyError }).error)));
  state.onDial = (socket, address): void => watchDial(socket, authority(address), record);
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

/** Adds each record to the file in one write, so that none is mixed with another's or lost to a kill. */
export function openRecorder(path: string): Recorder {
  // It is never made anew, so a daemon does not fill the disk once `trace` has read and removed it.
  const flag = (constants.O_WRONLY | constants.O_APPEND) as never;
  return (record) => attempt(() => writeFileSync(path, `${JSON.stringify(record)}\n`, { flag }));
}

export function recordRoutes(record: Recorder): void {
  subscribe('proxywide:route', (event) => {
    const { url, routes, reason } = event as RouteMessage;
    if (!URL.canParse(url)) return;
    const target = targetOfUrl(new URL(url));
    const route = routes.join(', ');
    record({ kind: 'route', target: authority(target), protocol: target.scheme, route, reason });
  });
  subscribe('proxywide:connect', (event) => {
    const { target, route, reason, error } = event as ConnectMessage;
    if (!error) record({ kind: 'connect', target, route, reason });
  });
}

/** The record of a direct connection that failed. Node's own message is not used: it has no remedy. */
export function directFailure(target: string, error: unknown): TraceRecord {
  const message = `The connection to ${target} failed. Check the name and port. If this network needs a proxy for it, see the reason for its route.`;
  return { kind: 'failure', target, code: codeOf(error), message };
}

export function proxyFailure({ target, code, message, proxy }: ProxyError, asked = ''): TraceRecord {
  return { kind: 'failure', target: target ?? asked, code, message, route: proxy };
}

/** Records a failure to connect. `errorMonitor` does not handle the error, so the program fails as it would have. */
function watchDial(socket: Socket, target: string, record: Recorder): void {
  const onError = (error: unknown): void => {
    const code = codeOf(error) ?? '';
    if (error instanceof ProxyError) return;
    if (isUnknownIssuer(error)) {
      const message = `The certificate's issuer is not trusted. If the proxy inspects TLS, ${trustRemedy(state.router.settings)}.`;
      record({ kind: 'failure', target, code, message });
    } else if (/CERT|SIGNATURE/.test(code))
      record({ kind: 'failure', target, code, message: messageOf(error) });
    else if (/^E(?!RR_)/.test(code)) record(directFailure(target, error));
  };
  const events = socket as NodeJS.EventEmitter;
  events
    .once(errorMonitor, onError)
    .once(isTls(socket) ? 'secureConnect' : 'connect', () => events.off(errorMonitor, onError));
}
