import { Agent, ClientRequest } from 'node:http';
import type { Socket } from 'node:net';
import { READ_BY_NODE } from '../../compat/built-in-proxy';
import { type Context, runAll } from '../context';
import { symbolOf } from '../../internals/lookup';
import { type Undo, define, patch, undoAll } from '../../common/patch';
import { isHeld } from '../../sockets/hold';
import { expectSocket } from './expect';

type EnvAgent = Agent & { options?: { proxyEnv?: unknown }; addRequest?: unknown } & Record<symbol, unknown>;
type SetTimeout = (this: ClientRequest, ms: number, listener?: () => void) => ClientRequest;

/**
 * Sees every request as it is constructed, also one that will pass no agent of Node's, as those of `ws` do.
 * The constructor assigns `protocol` after it has chosen the agent and before it dials; a setter is the one
 * way in at that point, since programs hold references to the class and to `request()` that we cannot reach.
 */
export function hookClientRequests(context: Context): Undo {
  const { prototype } = ClientRequest;
  const rearm: Undo[] = [];
  const checked = new WeakSet<Agent>();

  const onRequest = (request: ClientRequest): void => {
    runAll(context.beforeRequest);
    const { agent } = request as { agent?: EnvAgent };
    if (agent?.options?.proxyEnv && !checked.has(agent)) {
      checked.add(agent);
      disarm(agent, rearm);
    }
    if (leadsToOurHook(agent?.addRequest)) return;
    runAll(context.beforeDial);
    expectSocket(context, request);
  };
  const protocol = define(prototype, 'protocol', {
    set(this: ClientRequest, value: string) {
      Object.defineProperty(this, 'protocol', {
        value,
        writable: true,
        enumerable: true,
        configurable: true,
      });
      // Mocks and subclasses assign it too, on objects that will never dial.
      if (typeof this.host === 'string') onRequest(this);
    },
  });

  // Node starts this timer at `connect`, which for a tunnel may be long in coming.
  const setTimeout = patch<SetTimeout>(
    prototype,
    'setTimeout',
    (original) =>
      function (ms, listener) {
        const start = (socket: Socket): unknown => isHeld(socket) && socket.setTimeout(ms);
        const result = original.call(this, ms, listener);
        if (this.socket) start(this.socket);
        else if (!this.reusedSocket) this.once('socket', start);
        return result;
      },
  );
  return undoAll([protocol, setTimeout.undo, undoAll(rearm)]);
}

const delegating = new WeakMap<object, boolean>();

/** From Node 22 on, `https.Agent` has an `addRequest` of its own, which ends in that of `http.Agent`. */
function leadsToOurHook(addRequest: unknown): boolean {
  if (addRequest === (Agent.prototype as EnvAgent).addRequest) return true;
  if (typeof addRequest !== 'function') return false;
  if (!delegating.has(addRequest))
    delegating.set(addRequest, String(addRequest).includes('Call(HttpAgent.prototype.addRequest'));
  return delegating.get(addRequest) as boolean;
}

/** Under `NODE_USE_ENV_PROXY=1` Node's agents follow the variables by rules of their own. Ours replace those. */
function disarm(agent: EnvAgent, rearm: Undo[]): void {
  const key = symbolOf(agent, 'kProxyConfig');
  const config = key && agent[key];
  const theirs = agent.options?.proxyEnv as NodeJS.ProcessEnv;
  // An agent that was given other values has a proxy of its own.
  if (!key || !config || READ_BY_NODE.some((name) => theirs[name] !== process.env[name])) return;
  agent[key] = null;
  const held = new WeakRef(agent);
  rearm.push(() => void Object.assign(held.deref() ?? {}, { [key]: config }));
}
