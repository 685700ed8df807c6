import type { ChildProcess } from 'node:child_process';
import { subscribe } from 'node:diagnostics_channel';
import { errorMonitor } from 'node:events';
import { closeSync, constants, fstatSync, openSync, writeFileSync, writeSync } from 'node:fs';
import { Socket } from 'node:net';
import { join } from 'node:path';
import { ProxyError, codeOf, messageOf } from '../common/errors';
import { patch } from '../common/patch';
import { routerFor } from '../routing/router';
import { authority } from '../settings/host';
import type { RunContext } from '../settings/run-context';
import { addTrustRemedy } from '../settings/trust/remedy';

/** One line of the file from which `trace` makes its table. No record holds a path, a query or a password. */
export type TraceRecord =
  | { kind: 'route'; url: string; routes: string[]; reason: string }
  | { kind: 'tunnel'; target: string; proxy: string }
  | { kind: 'failure'; target: string; code?: string; message: string; proxy?: string };

export type Recorder = (record: TraceRecord) => void;

const RECORDS_BETWEEN_CHECKS = 1000;

/** Makes this process known to the `run` or `trace` above it. That may be gone, and the program goes on regardless. */
export function reportTo({ members, trace }: RunContext): void {
  try {
    if (members) enrol(members);
    if (!trace) return;
    const record = openRecorder(trace);
    recordRoutes(record);
    recordFailures(record);
  } catch {
    // The folder was removed, or this process may not write to it.
  }
}

/** Leaves the ID of this process in the folder, and that of each child, which need not be Node. */
function enrol(folder: string): void {
  const add = (pid: number | undefined): void => {
    try {
      writeFileSync(join(folder, String(pid)), '');
    } catch {
      // The keeper has gone, and its folder with it.
    }
  };
  add(process.pid);
  subscribe('child_process', (message) => {
    const child = (message as { process: ChildProcess }).process;
    child.once('spawn', () => add(child.pid));
  });
}

/** Adds each record to the file at once and in one write, so that none is mixed with another's or lost to a kill. */
export function openRecorder(path: string): Recorder {
  let file: number | undefined = openSync(path, constants.O_WRONLY | constants.O_APPEND);
  let written = 0;
  return (record) => {
    if (file === undefined) return;
    try {
      writeSync(file, `${JSON.stringify(record)}\n`);
      // A daemon must not fill the disk once `trace` has read and removed the file.
      if (++written % RECORDS_BETWEEN_CHECKS !== 0 || fstatSync(file).nlink > 0) return;
      closeSync(file);
    } catch {
      // The disk is full.
    }
    file = undefined;
  };
}

export function recordRoutes(record: Recorder): void {
  subscribe('proxywide:route', (event) => {
    const { url, routes, reason } = event as { url: string; routes: string[]; reason: string };
    record({ kind: 'route', url, routes, reason });
  });
}

/** The record of a connection that failed on no proxy's account. Node's own message is not used: it has no remedy. */
export function directFailure(target: string, error: unknown): TraceRecord {
  const remedy =
    'Check the name and port. If this network needs a proxy for it, see the reason for its route.';
  return {
    kind: 'failure',
    target,
    code: codeOf(error),
    message: `The connection to ${target} failed. ${remedy}`,
  };
}

export function proxyFailure({ target, code, message, proxy }: ProxyError, asked = ''): TraceRecord {
  return { kind: 'failure', target: target ?? asked, code, message, proxy };
}

function recordFailures(record: Recorder): void {
  subscribe('proxywide:tunnel', (event) => {
    const { target, proxy } = event as { target: string; proxy: string };
    record({ kind: 'tunnel', target, proxy });
  });
  subscribe('proxywide:error', (event) => record(proxyFailure((event as { error: ProxyError }).error)));
  patch<(this: Socket, ...args: unknown[]) => unknown>(
    Socket.prototype,
    'connect',
    (connect) =>
      function (...args) {
        const target = dialledBy(args);
        if (target !== undefined) watchDial(this, target, record);
        return connect.apply(this, args);
      },
  );
}

/** `errorMonitor` sees an error without handling it, so the program fails as it would have. */
function watchDial(socket: Socket, target: string, record: Recorder): void {
  const onError = (error: unknown): void => {
    const code = codeOf(error) ?? '';
    if (error instanceof ProxyError) return;
    if (/CERT|SIGNATURE/.test(code))
      record({ kind: 'failure', target, code, message: withTrustRemedy(error) });
    else if (/^E(?!RR_)/.test(code)) record(directFailure(target, error));
  };
  const events = socket as NodeJS.EventEmitter;
  events
    .once(errorMonitor, onError)
    .once('encrypted' in socket ? 'secureConnect' : 'connect', () => events.off(errorMonitor, onError));
}

/** Works on a copy: the program's own error gets its remedy from the hooks, which know the client's options. */
function withTrustRemedy(error: unknown): string {
  const copy = Object.assign(new Error(messageOf(error)), { code: codeOf(error) });
  addTrustRemedy(copy, routerFor({}).settings);
  return copy.message;
}

/** The `host:port` in the arguments of `connect()`, which `net.connect()` passes as one array. */
function dialledBy(args: unknown[]): string | undefined {
  const [first, second] = args.flat();
  const isOptions = typeof first === 'object' && first !== null;
  const { host, port } = isOptions ? (first as Record<string, unknown>) : { host: second, port: first };
  const number = typeof port === 'number' || typeof port === 'string' ? Number(port) : 0;
  return number > 0
    ? authority({ host: typeof host === 'string' && host ? host : 'localhost', port: number })
    : undefined;
}
