// The preload's first stage. It only sets triggers where the hooks would be, and the first that fires installs those.
import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import type { Socket } from 'node:net';
import { loadHttp, loadNet } from '../common/lazy';
import { type Undo, define, releaseReserved, reserve, undoAll } from '../common/patch';
import { onLoad } from '../internals/builtin-load';
import {
  ADD_REQUEST,
  ASSIGNED_BEFORE_DIAL,
  ON_SOCKET,
  UNDICI_REQUEST_CHANNEL,
  asyncSpawner,
  optionsOf,
  syncSpawner,
} from '../internals/ways-in';
import { addPreload } from '../settings/preload';

/** The key under which the copies of the package in a process find the one that is running. */
export const RUNNING: unique symbol = Symbol.for('proxywide.running');

export type HttpClasses = Pick<typeof import('node:http'), 'Agent' | 'ClientRequest' | 'globalAgent'>;

/** What the first stage hands to the hooks. */
export interface FirstStage {
  /** Node's classes as they were when their modules loaded. A mock may have replaced the exports since. */
  Socket?: typeof Socket;
  http?: HttpClasses;
  /** Takes the preload out of `NODE_OPTIONS` again. */
  readonly removePreload: Undo | undefined;
  /** Has `listener` hear of undici's requests, that which fired the trigger too. */
  hearUndici(listener: (message: unknown) => void): Undo;
}

/** Calls `install` once: just before the process first dials, starts a child, or could otherwise tell that it is needed. */
export function setTriggers(install: (stage: FirstStage) => void): void {
  const undos: Undo[] = [];
  let hasFired = false;
  const fire = (): void => {
    if (hasFired) return;
    hasFired = true;
    undoAll(undos)();
    install(stage);
    releaseReserved();
  };
  const onCall = (object: object | undefined, name: string): void => {
    if (!hasFired && !(object && reserve(object, name, fire))) fire();
  };
  const onAccess = (object: object | null | undefined, name: PropertyKey): void => {
    if (!hasFired && object) undos.push(watchProperty(object, name, fire));
  };
  const onModule = (names: string[], hook: () => void): void => {
    if (!hasFired) undos.push(onLoad(names, () => (hook(), () => {})));
  };

  let undiciListener: ((message: unknown) => void) | undefined;
  const onUndiciRequest = (message: unknown): void => {
    fire();
    undiciListener?.(message);
  };
  const stage: FirstStage = {
    Socket: undefined,
    http: undefined,
    removePreload: addPreload(),
    hearUndici(listener) {
      undiciListener = listener;
      return () => void unsubscribe(UNDICI_REQUEST_CHANNEL, onUndiciRequest);
    },
  };
  subscribe(UNDICI_REQUEST_CHANNEL, onUndiciRequest);
  onAccess(globalThis, RUNNING);
  if (typeof fetch === 'function') onCall(globalThis, 'fetch');
  // grpc-js reads this before it dials.
  onAccess(Object.getPrototypeOf(process.env) as object | null, 'grpc_proxy');
  onModule(['net'], () => {
    stage.Socket = loadNet().Socket;
    onCall(stage.Socket.prototype, 'connect');
  });
  onModule(['http', 'https'], () => {
    const { Agent, ClientRequest, globalAgent } = loadHttp();
    stage.http = { Agent, ClientRequest, globalAgent };
    onCall(Agent.prototype, 'createConnection');
    onCall(Agent.prototype, ADD_REQUEST.name);
    onCall(ClientRequest.prototype, ON_SOCKET);
    onAccess(ClientRequest.prototype, ASSIGNED_BEFORE_DIAL);
    // axios reads this before it makes a request.
    onAccess(optionsOf(globalAgent), 'proxyEnv');
  });
  onModule(['child_process'], () => {
    onCall(asyncSpawner(), 'spawn');
    onCall(syncSpawner(), 'spawn');
  });
  onModule(process.env.PROXYWIDE_CA ? ['worker_threads', 'tls'] : ['worker_threads'], fire);
}

/** Calls `fire` as a property is read or assigned. That takes the watch away, and the access then goes on. */
function watchProperty(object: object, name: PropertyKey, fire: () => void): Undo {
  // A frozen object keeps the watch.
  const next = (): object => (Object.getOwnPropertyDescriptor(object, name)?.get === get ? {} : object);
  function get(this: object): unknown {
    fire();
    return Reflect.get(next(), name, this);
  }
  function set(this: object, value: unknown): void {
    fire();
    Reflect.set(next(), name, value, this);
  }
  const enumerable = Object.prototype.propertyIsEnumerable.call(object, name);
  return define(object, name, { get, set, enumerable });
}
