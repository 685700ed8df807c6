import { Agent, type ClientRequest } from 'node:http';
import { OWN_DIAL } from '../../common/own-dial';
import { announce } from '../../routing/decision';
import { type Context, runAll } from '../context';
import { DIAL_CONTEXT, type DialContext } from '../../sockets/dial-context';
import { type Undo, patch } from '../../common/patch';
import { PooledSockets } from '../../sockets/pooled';
import { expectSocket } from './expect';
import {
  type AgentRequestOptions,
  addressIn,
  dialContextOf,
  poolTracker,
  poolSuffix,
  whenRouted,
} from './request-intent';

type Options = AgentRequestOptions & { [OWN_DIAL]?: boolean };
type AnyAgent = Agent & { options?: { socketPath?: string; proxyEnv?: unknown }; createSocket?: unknown };
type AddRequest = (this: AnyAgent, request: ClientRequest, options: Options, ...legacy: unknown[]) => void;
type GetName = (this: Agent, options?: Options) => string;

/**
 * Plans each request as it enters an agent, and tags its options, which the agent hands down to
 * `connect()`. The agent stays the caller's own, with its pool and its TLS options.
 */
export function hookAgents(context: Context): Undo {
  const { router } = context;
  const prototype = Agent.prototype as AnyAgent;
  const pooled = new PooledSockets();
  const track = poolTracker(pooled);

  const wrap = (original: AddRequest): AddRequest =>
    function (request, options, ...legacy) {
      if (
        typeof options !== 'object' ||
        options.socketPath ||
        options[OWN_DIAL] ||
        this.options?.socketPath
      ) {
        return original.call(this, request, options, ...legacy);
      }
      pooled.check();
      const dial = dialContextOf(router, request, addressIn(options), track);
      const add = (planned: DialContext): void => {
        options[DIAL_CONTEXT] = planned;
        // An agent that dials in its own way may drop the tag, or dial a proxy.
        const withdraw = dialsAsNodeDoes(this) ? undefined : expectSocket(context, request, planned);
        if (dial.target.scheme !== 'http') runAll(context.beforeDial);
        original.call(this, request, options, ...legacy);
        if (request.reusedSocket) withdraw?.();
      };
      if (this.createSocket === prototype.createSocket) return whenRouted(router, request, dial, add);
      if (!dial.toProxy) announce(dial.target, dial.routing);
      add(dial);
    };
  const addRequest = patch(prototype, 'addRequest', wrap, 'kRequestAsyncResource');
  const getName = patch<GetName>(
    prototype,
    'getName',
    (original) =>
      function (options) {
        return original.call(this, options) + poolSuffix(options, options?.[DIAL_CONTEXT]);
      },
  );
  context.beforeRequest.push(addRequest.renew);
  context.afterConfigure.push(() => pooled.retireAll());
  return () => {
    addRequest.undo();
    // A busy socket has to go back to its own pool, or it would serve requests that are direct by then.
    pooled.retireAll(getName.undo);
  };
}

const stock = new WeakMap<object, boolean>();

function dialsAsNodeDoes(agent: AnyAgent): boolean {
  let answer = stock.get(agent);
  if (answer === undefined) {
    let owner: object = agent;
    while (!Object.hasOwn(owner, 'createConnection')) owner = Object.getPrototypeOf(owner) as object;
    // The second is https.Agent's prototype, told without loading the module.
    const isNodes = owner === Agent.prototype || Object.hasOwn(owner, '_getSession');
    const hasProxy = Object.keys(agent.options?.proxyEnv ?? {}).length > 0;
    answer = isNodes && !hasProxy && agent.createSocket === (Agent.prototype as AnyAgent).createSocket;
    stock.set(agent, answer);
  }
  return answer;
}
