import { Agent, type ClientRequest } from 'node:http';
import { OWN_DIAL } from '../../own-dial';
import { announce } from '../../routing/decision';
import { type Context, runAll } from '../context';
import { INTENT, type Intent } from '../intent';
import { type Undo, patch } from '../patch';
import { PooledSockets } from '../socket/pooled';
import { expectSocket } from './expect';
import {
  type AgentRequestOptions,
  addressIn,
  intentOf,
  poolClaim,
  poolSuffix,
  whenPlanned,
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
  const track = poolClaim(pooled);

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
      const intent = intentOf(router, request, addressIn(options), track);
      const add = (planned: Intent): void => {
        options[INTENT] = planned;
        // An agent that dials in its own way may drop the tag, or dial a proxy.
        const withdraw = dialsAsNodeDoes(this) ? undefined : expectSocket(context, request, planned);
        if (intent.target.scheme !== 'http') runAll(context.beforeDial);
        original.call(this, request, options, ...legacy);
        if (request.reusedSocket) withdraw?.();
      };
      if (this.createSocket === prototype.createSocket) return whenPlanned(router, request, intent, add);
      if (!intent.toProxy) announce(intent.target, intent.plan);
      add(intent);
    };
  const addRequest = patch(prototype, 'addRequest', wrap, 'kRequestAsyncResource');
  const getName = patch<GetName>(
    prototype,
    'getName',
    (original) =>
      function (options) {
        return original.call(this, options) + poolSuffix(options, options?.[INTENT]);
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
