// The private places at which a program's request or child first shows. They stand apart from the rest of Node's and
// undici's parts, since the preload's first stage needs them and nothing else.
import type { Agent, RequestOptions } from 'node:http';

/** The releases of Node that the tests run on. */
export const TESTED_RELEASES = '^20.18.1 || ^22.0.0 || ^24.0.0 || ^26.0.0';

/**
 * `process.moduleLoadList` (`lib/internal/bootstrap/realm.js`), to which Node appends each built-in module once
 * it has run, before the caller gets its exports. Without it, a module that we patch is loaded at start-up.
 */
export function moduleLoadList(): string[] | undefined {
  const list = (process as { moduleLoadList?: unknown }).moduleLoadList;
  // A test runner's `process` is a copy from another context, to whose list nothing is added.
  const isKept = list instanceof Array && list.includes('NativeModule events') && Object.isExtensible(list);
  return isKept ? (list as string[]) : undefined;
}

/** The entries that were appended while a watcher ran. Node's own append, which was under way, has dropped them. */
const dropped: string[] = [];

/** The built-in modules whose watchers are running now. Node has yet to hand out their exports. */
export const loading: string[] = [];

/** Whether a built-in module is known to have been loaded. */
export function isLoaded(name: string): boolean {
  return moduleLoadList()?.includes(`NativeModule ${name}`) || dropped.includes(`NativeModule ${name}`);
}

/** Calls `onLoad` with the name of each built-in module as it is appended. That looks for a setter on the list's prototype. */
export function watchBuiltIns(onLoad: (name: string) => void): () => void {
  const list = moduleLoadList() ?? [];
  const before = Object.getPrototypeOf(list) as object;
  let isWatching = true;
  const set: ProxyHandler<object>['set'] = (target, key, entry: unknown, receiver) => {
    const done = Reflect.set(target, key, entry, receiver);
    const { length } = list;
    if (isWatching && typeof entry === 'string' && entry.startsWith('NativeModule ')) {
      const name = entry.slice('NativeModule '.length);
      loading.push(name);
      try {
        onLoad(name);
      } finally {
        loading.pop();
      }
    }
    if (list.length > length) dropped.push(...list.slice(length));
    return done;
  };
  const handler = { __proto__: null, set };
  const watcher = new Proxy(Object.create(before) as object, handler);
  Object.setPrototypeOf(list, watcher);
  return () => {
    isWatching = false;
    if (Object.getPrototypeOf(list) === watcher) Reflect.setPrototypeOf(list, before);
  };
}

/** Whether this is a tested Node that is as it started: no client has been loaded, and `fetch` is its own. */
export function canSetTriggers(): boolean {
  const { node, bun, deno } = process.versions;
  return (
    TESTED_RELEASES.includes(`^${parseInt(node)}.`) &&
    !(node.includes('-') || bun || deno) &&
    moduleLoadList() !== undefined &&
    !['http', 'https', 'tls', 'worker_threads'].some(isLoaded) &&
    Object.getPrototypeOf(Object.getPrototypeOf(process.env) ?? Object) === Object.prototype &&
    Object.keys(globalThis.fetch ?? {}).length === 0
  );
}

/** The method by which a request enters an agent (`lib/_http_agent.js`). */
export const ADD_REQUEST = 'addRequest';

/** The field that a request's constructor assigns after it has chosen the agent, and before it dials. */
export const ASSIGNED_BEFORE_DIAL = 'protocol';

/** The method by which a request gets its socket (`lib/_http_client.js`). */
export const ON_SOCKET = 'onSocket';

/** The method in which a TLS socket takes its context (`lib/internal/tls/wrap.js`). */
export const TAKES_CONTEXT = '_wrapHandle';

/** The method by which a CommonJS module runs its file (`lib/internal/modules/cjs/loader.js`). */
export const LOADS_MODULE = 'load';

/** The first of undici's channels to tell of a request. */
export const UNDICI_REQUEST_CHANNEL = 'undici:request:create';

type AgentOptions = Pick<RequestOptions, 'host' | 'port' | 'socketPath' | 'timeout'> & { proxyEnv?: unknown };

/** The options that the agent was made with. */
export function optionsOf(agent: unknown): AgentOptions | undefined {
  return (agent as (Agent & { options?: AgentOptions }) | undefined)?.options;
}

/** The owner of `ChildProcess#spawn` (`lib/internal/child_process.js`), which starts every asynchronous child. */
export function asyncSpawner(): object {
  return (require('node:child_process') as typeof import('node:child_process')).ChildProcess.prototype;
}

/**
 * `process.binding('spawn_sync')` (`src/spawn_sync.cc`), whose `spawn` starts every synchronous child. It is empty where
 * that is barred, as under the permission model.
 */
export function syncSpawner(): object {
  // Under --pending-deprecation, Node would warn the user of a call that is not theirs.
  const silenced = !process.noDeprecation && Reflect.set(process, 'noDeprecation', true);
  try {
    return (process as NodeJS.Process & { binding(name: string): object }).binding('spawn_sync');
  } catch {
    return {};
  } finally {
    if (silenced) Reflect.deleteProperty(process, 'noDeprecation');
  }
}
