// The preload's first stage. It puts the wrappers on the methods that the hooks will patch, and the first call of
// one installs the hooks. Every process pays for each line here.
import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { RUNNING, define, plainSetter, setTrigger } from '../common/patch';
import {
  ADD_REQUEST,
  ASSIGNED_BEFORE_DIAL,
  LOADS_MODULE,
  ON_SOCKET,
  TAKES_CONTEXT,
  UNDICI_REQUEST_CHANNEL,
  asyncSpawner,
  isLoaded,
  optionsOf,
  syncSpawner,
  watchBuiltIns,
} from '../internals/ways-in';

/** The packages that need help with a variable that is no plain proxy URL, before they read it. */
const MISREADERS = /axios|request|grpc-js/;

/** What the first stage hands to the hooks. */
export interface FirstStage {
  /** Node's classes as they were when their modules loaded. A mock may have replaced the exports since. */
  net?: Pick<typeof import('node:net'), 'Socket'>;
  http?: Pick<typeof import('node:http'), 'Agent' | 'ClientRequest' | 'globalAgent'>;
  /** undici's message that has fired the trigger. A listener that is added meanwhile would miss it. */
  undiciMessage?: unknown;
}

/** Calls `install` once: just before the process first dials, starts a child, or could otherwise tell that it is needed. */
export function setTriggers(hasUnusualProxy: boolean, install: (stage: FirstStage) => void): void {
  const stage: FirstStage = { net: undefined, http: undefined, undiciMessage: undefined };
  let hasFired = false;

  const fire = (): void => {
    if (hasFired) return;
    hasFired = true;
    stopWatching();
    unsubscribe(UNDICI_REQUEST_CHANNEL, onUndiciRequest);
    install(stage);
  };
  const onUndiciRequest = (message: unknown): void => {
    stage.undiciMessage = message;
    fire();
  };
  const onCall = (object: object, name: string): void => {
    if (!setTrigger(object, name, fire)) fire();
  };
  // The hooks define these properties anew, where they have something to say.
  const onRead = (object: object | undefined, name: PropertyKey): void => {
    const get = (): unknown => (hasFired ? undefined : (fire(), Reflect.get(object as object, name)));
    const enumerable = object && Object.getOwnPropertyDescriptor(object, name)?.enumerable;
    if (object) define(object, name, { get, set: plainSetter(name), enumerable });
  };

  const onBuiltIn = (name: string): void => {
    if (hasFired) return;
    if (name === 'net') {
      stage.net = { Socket: (require('node:net') as typeof import('node:net')).Socket };
      onCall(stage.net.Socket.prototype, 'connect');
    } else if (name === 'http' || name === 'https') {
      const { Agent, ClientRequest, globalAgent } = require('node:http') as typeof import('node:http');
      if (!stage.http) {
        stage.http = { Agent, ClientRequest, globalAgent };
        onCall(Agent.prototype, ADD_REQUEST);
        onCall(ClientRequest.prototype, ON_SOCKET);
        setTrigger(ClientRequest.prototype, ASSIGNED_BEFORE_DIAL, fire, 'assignment');
        // axios reads this before it makes a request.
        onRead(optionsOf(globalAgent), 'proxyEnv');
      }
      if (hasUnusualProxy && name === 'https') fire();
    } else if (name === 'tls') {
      const tls = require('node:tls') as typeof import('node:tls');
      onCall(tls, 'createSecureContext');
      onCall(tls.TLSSocket.prototype, TAKES_CONTEXT);
    } else if (name === 'child_process') {
      onCall(asyncSpawner(), 'spawn');
      onCall(syncSpawner(), 'spawn');
    } else if (name === 'http2') onCall(require('node:http2') as object, 'connect');
    else if (name === 'worker_threads') fire();
  };

  const stopWatching = watchBuiltIns(onBuiltIn);
  subscribe(UNDICI_REQUEST_CHANNEL, onUndiciRequest);
  onRead(globalThis, RUNNING);
  // grpc-js reads this before it dials.
  onRead(Object.getPrototypeOf(process.env) as object, 'grpc_proxy');
  onCall(globalThis, 'fetch');
  if ('execve' in process) onCall(process, 'execve');
  if (hasUnusualProxy) {
    const { prototype } = require('node:module') as typeof import('node:module');
    setTrigger(prototype, LOADS_MODULE, (file) => MISREADERS.test(String(file)) && fire());
  }
  // Node has loaded these already in a child that has a channel to its parent.
  for (const name of ['net', 'child_process']) if (isLoaded(name)) onBuiltIn(name);
}
