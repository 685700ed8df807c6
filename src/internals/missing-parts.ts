import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { Agent, ClientRequest } from 'node:http';
import { Socket } from 'node:net';
import { TLSSocket, createSecureContext } from 'node:tls';
import { canSeeCallers } from './callers';
import { filterSpawn, filterSpawnSync } from './child-process';
import { canMoveHandles } from './handle-check';
import { ADD_REQUEST, ASSIGNED_BEFORE_DIAL, ON_SOCKET, TESTED_RELEASES, moduleLoadList } from './ways-in';
import { canWatchLoader } from './module-loader';
import { foreignRuntime, isTestedRelease } from './release';
import { TAKES_CONTEXT, addToStore } from './secure-context';
import { CHANNELS, GLOBAL_DISPATCHER_SLOTS, isPlainAgent } from './undici';

/** A sentence for each private part that this Node lacks, with what is done without it. */
export async function describeMissingParts(): Promise<string[]> {
  const lacks = (part: string, consequence: string): string =>
    `This runtime lacks ${part}, so ${consequence}.`;
  const silent = foreignRuntime ? [] : await silentChannels([CHANNELS.request, CHANNELS.dial]);
  return [
    !isTestedRelease &&
      `${foreignRuntime ?? `Node ${process.versions.node}`} is not among the releases of Node that proxywide was tested on (${TESTED_RELEASES}). Use one of those, or look for an update.`,
    !canMoveHandles() &&
      lacks('a working kReinitializeHandle', 'routed connections pass a port on loopback, which is slower'),
    !isWritable(Socket.prototype, 'connect') &&
      lacks(
        'a net.Socket.prototype.connect that can be patched',
        'a socket from new net.Socket() is not routed',
      ),
    !isWritable(Agent.prototype, ADD_REQUEST) &&
      lacks('an Agent.prototype.addRequest that can be patched', 'a proxy function sees no paths'),
    ASSIGNED_BEFORE_DIAL in ClientRequest.prototype &&
      !Object.getOwnPropertyDescriptor(ClientRequest.prototype, ASSIGNED_BEFORE_DIAL)?.set &&
      lacks(
        'a free ClientRequest.prototype.protocol',
        'a request without an agent is routed only if its headers are an object',
      ),
    !isWritable(ClientRequest.prototype, ON_SOCKET) &&
      lacks(
        'a ClientRequest.prototype.onSocket that can be patched',
        'an agent that dials unseen is not found out',
      ),
    !canSeeCallers() &&
      lacks('stack traces', 'http2.connect is patched, and createAgent() needs the port in an https URL'),
    !moduleLoadList() &&
      lacks('process.moduleLoadList', 'the networking modules load at start-up, which is slower'),
    !(canFilter(filterSpawn) && canFilter(filterSpawnSync)) &&
      lacks(
        "ChildProcess.prototype.spawn or process.binding('spawn_sync')",
        'a child is missed if it is started by a function that was imported before proxywide',
      ),
    !canWatchLoader() &&
      lacks(
        'Module._cache or Module.prototype.load',
        'a client that misreads a proxy variable is not corrected',
      ),
    !addToStore(createSecureContext(), []) &&
      lacks('addCACert', "PROXYWIDE_CA is added to Node's own roots, and not to those of --use-openssl-ca"),
    !isWritable(TLSSocket.prototype, TAKES_CONTEXT) &&
      lacks(
        'a TLSSocket.prototype._wrapHandle that can be patched',
        'PROXYWIDE_CA does not reach a client from new TLSSocket()',
      ),
    ...silent.map((name) =>
      lacks(
        `the channel ${name}`,
        'a private undici dispatcher keeps its connections when the route changes',
      ),
    ),
  ].filter((line) => line !== false);
}

function canFilter(install: typeof filterSpawn): boolean {
  const undo = install(() => undefined);
  undo?.();
  return undo !== undefined;
}

function isWritable(object: object, name: string): boolean {
  return Object.getOwnPropertyDescriptor(object, name)?.writable === true;
}

/** The channels on which a fetch says nothing. It is made with a dispatcher that connects nowhere. */
async function silentChannels(names: string[]): Promise<string[]> {
  void globalThis.Headers;
  const agent = GLOBAL_DISPATCHER_SLOTS.map(
    (slot) => Reflect.get(globalThis, slot) as object | undefined,
  ).find((found) => found && isPlainAgent(found));
  if (!agent) return [];
  const connect = (_: unknown, done: (error: Error) => void): void => done(new Error('This is a trial'));
  const dispatcher = Reflect.construct(agent.constructor, [{ connect }]) as RequestInit['dispatcher'];
  const silent = new Set(names);
  const onMessage = (_: unknown, name: string | symbol): void => void silent.delete(String(name));
  for (const name of names) subscribe(name, onMessage);
  await fetch('http://localhost/', { dispatcher }).catch(() => {});
  for (const name of names) unsubscribe(name, onMessage);
  return [...silent];
}
