// The preload's first stage. It only sets triggers where the hooks would be, and the first that fires installs those.
// Every process pays for each line here, so it only records what it does, and `install.ts` takes the triggers away.
import { subscribe } from 'node:diagnostics_channel';
import type { Socket } from 'node:net';
import type { Place } from '../common/patch';
import {
  ADD_REQUEST,
  ASSIGNED_BEFORE_DIAL,
  ON_SOCKET,
  UNDICI_REQUEST_CHANNEL,
  asyncSpawner,
  isLoaded,
  optionsOf,
  syncSpawner,
  watchBuiltIns,
} from '../internals/ways-in';

/** The key under which the copies of the package in a process find the one that is running. */
export const RUNNING: unique symbol = Symbol.for('proxywide.running');

/** What the first stage hands to the hooks. */
export interface FirstStage {
  /** The path of `register.js`, and `NODE_OPTIONS` before and after it was put there. */
  readonly preload: { path: string; before: string | undefined; after: string };
  /** The methods that have a trigger in front. */
  readonly places: Place[];
  /** The properties that a trigger stands in for, and what they were. */
  readonly properties: [object: object, name: PropertyKey, before: PropertyDescriptor | undefined][];
  readonly stopWatching: () => void;
  /** The trigger on undici's channel. It passes each message on to `undiciListener`, that which fired it too. */
  readonly onUndiciRequest: (message: unknown) => void;
  undiciListener: ((message: unknown) => void) | undefined;
  /** Node's classes as they were when their modules loaded. A mock may have replaced the exports since. */
  Socket: typeof Socket | undefined;
  http: Pick<typeof import('node:http'), 'Agent' | 'ClientRequest' | 'globalAgent'> | undefined;
}

/** Calls `install` once: just before the process first dials, starts a child, or could otherwise tell that it is needed. */
export function setTriggers(preload: FirstStage['preload'], install: (stage: FirstStage) => void): void {
  let hasFired = false;
  const fire = (): void => {
    if (hasFired) return;
    hasFired = true;
    install(stage);
  };

  const onCall = (object: object | undefined, name: string): void => {
    const method = object && (Reflect.get(object, name) as Place['method']);
    if (!method || hasFired) return fire();
    const trigger = function (this: unknown): unknown {
      fire();
      // eslint-disable-next-line prefer-rest-params -- V8 passes `arguments` on without making an array
      return place.method.apply(this, arguments as never);
    };
    const place = { object, name, method, trigger };
    Object.defineProperties(trigger, { name: { value: method.name }, length: { value: method.length } });
    if (Reflect.set(object, name, trigger)) stage.places.push(place);
    else fire();
  };

  const onAccess = (object: object | undefined, name: PropertyKey): void => {
    if (!object || hasFired) return;
    // The access goes on once the trigger has gone. A frozen object keeps it.
    const next = (): object => (
      fire(),
      Object.getOwnPropertyDescriptor(object, name)?.get === get ? {} : object
    );
    function get(this: object): unknown {
      return Reflect.get(next(), name, this);
    }
    function set(this: object, value: unknown): void {
      Reflect.set(next(), name, value, this);
    }
    stage.properties.push([object, name, Object.getOwnPropertyDescriptor(object, name)]);
    Reflect.defineProperty(object, name, { get, set, configurable: true });
  };

  const onBuiltIn = (name: string): void => {
    if (name === 'net') {
      stage.Socket = (require('node:net') as typeof import('node:net')).Socket;
      onCall(stage.Socket.prototype, 'connect');
    } else if ((name === 'http' || name === 'https') && !stage.http) {
      const { Agent, ClientRequest, globalAgent } = require('node:http') as typeof import('node:http');
      // For `https`, that line may have brought us here for `http`.
      if (stage.http) return;
      stage.http = { Agent, ClientRequest, globalAgent };
      onCall(Agent.prototype, 'createConnection');
      onCall(Agent.prototype, ADD_REQUEST);
      onCall(ClientRequest.prototype, ON_SOCKET);
      onAccess(ClientRequest.prototype, ASSIGNED_BEFORE_DIAL);
      // axios reads this before it makes a request.
      onAccess(optionsOf(globalAgent), 'proxyEnv');
    } else if (name === 'child_process') {
      onCall(asyncSpawner(), 'spawn');
      onCall(syncSpawner(), 'spawn');
    } else if (name === 'worker_threads' || (name === 'tls' && process.env.PROXYWIDE_CA)) fire();
  };

  const stage: FirstStage = {
    preload,
    places: [],
    properties: [],
    stopWatching: watchBuiltIns(onBuiltIn),
    onUndiciRequest(message) {
      fire();
      stage.undiciListener?.(message);
    },
    undiciListener: undefined,
    Socket: undefined,
    http: undefined,
  };
  subscribe(UNDICI_REQUEST_CHANNEL, stage.onUndiciRequest);
  onAccess(globalThis, RUNNING);
  // grpc-js reads this before it dials.
  onAccess(Object.getPrototypeOf(process.env) as object, 'grpc_proxy');
  onCall(globalThis, 'fetch');
  // Node has loaded these already in a child that has a channel to its parent.
  for (const name of ['net', 'child_process']) if (isLoaded(name)) onBuiltIn(name);
}
