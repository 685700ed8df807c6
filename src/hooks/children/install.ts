import { subscribe } from 'node:diagnostics_channel';
import type { WorkerOptions } from 'node:worker_threads';
import { orWarn, warnOnce } from '../../common/events';
import { isSandboxed, lazy } from '../../common/lazy';
import { define, patch } from '../../common/patch';
import { type SpawnFilter, filterExecve, filterSpawns, isNode } from '../../internals/child-process';
import { syncImports, whenLoaded } from '../../internals/modules';
import type { Router } from '../../routing/router';
import type { Config } from '../../settings/config';
import { INHERITED_VARIABLE, RUN_VARIABLE, isWorker } from '../../settings/inherited';
import { preloadPath, withPreload } from '../../settings/preload';
import { rawVariable, setVariable, variable } from '../../settings/variables';
import type { Parent } from './start';

const loadStart = lazy(() => require('./start') as typeof import('./start'));

const UNPREPARED = 'A child may not use the proxy, since proxywide could not prepare it: ';
const IN_BUNDLE =
  'A child or worker of a bundle uses the proxy only if it loads proxywide itself. ' +
  'Start the program with -r proxywide/register, or set the option "children" to false.';
const UNSEEN_CHILD =
  "A child may not use the proxy, since proxywide cannot see how it starts, as for spawnSync() under Node's " +
  'permission model. Start it with spawn(), or let it inherit process.env under the preload.';
const UNSEEN_WORKER =
  'A worker may not use the proxy, since its class was required before bootstrap(). ' +
  'Call bootstrap() first, or start the program with -r proxywide/register.';

export interface Launch {
  /** The preload has run. */
  readonly preload: boolean;
  /** Node loaded it by `--require`, which it repeats in forks and workers by itself. */
  readonly preloaded: boolean;
  /** The path of `register.js`, if the first stage has run. The file may have been removed since. */
  readonly path?: string;
  /** `NODE_OPTIONS` before and after the first stage put the preload there, if it has. */
  readonly written?: { readonly before: string | undefined; readonly after: string };
}

let running: { router: Router; launch: Launch } | undefined;
let isPatched = false;
let preloadFile: string | undefined;
/** The `NODE_OPTIONS` that this process was started with. */
let startOptions: string | undefined;
/** Each takes back one of our changes to `process.env`. */
let restorers: (() => void)[] = [];

/** Routes workers and children by this router from now on; with none, no longer. Call it again when options change. */
export function routeChildren(router: Router | undefined, launch: Launch): void {
  running = router && { router, launch };
  if (!isPatched) install(launch);
  for (const restore of restorers) restore();
  const parent = currentParent();
  // A worker may share the variables of a thread that has other settings.
  restorers = parent && !isWorker ? setVariables(parent) : [];
}

function install({ preload, path, written }: Launch): void {
  isPatched = true;
  preloadFile = path ?? preloadPath();
  startOptions = written ? written.before : rawVariable('NODE_OPTIONS');
  // From here on, the variable is written and taken back with the others.
  if (written && rawVariable('NODE_OPTIONS') === written.after) setVariable('NODE_OPTIONS', written.before);
  if (preloadFile && preload && /env-file|config-file/.test(process.execArgv.join()))
    loadStart().warnOfHiddenOptions(preloadFile);
  // The patches outlive a test file, and its `require` does not.
  if (preloadFile && isSandboxed) loadStart();

  const filter: SpawnFilter = (command) => {
    if (!preloadFile && isNode(command.file)) warnIfProxied(IN_BUNDLE);
    const parent = currentParent();
    return parent && orWarn('WARN_PROXY_CHILD', () => loadStart().prepareChild(parent, command), UNPREPARED);
  };
  whenLoaded('child_process', () => filterSpawns(filter, () => warnIfProxied(UNSEEN_CHILD)));
  whenLoaded('worker_threads', patchWorker);
  filterExecve(filter);
}

/** What this process has to hand on at present. A bundle has no preload, and so nothing. */
function currentParent(): Parent | undefined {
  if (!running || !preloadFile) return undefined;
  const { router, launch } = running;
  const { settings } = router;
  const wanted = childrenSetting(settings);
  const reach = wanted === false ? 'none' : wanted || launch.preload ? 'all' : 'node';
  const isNeeded = hasAnyEffect(settings);
  return { settings, preload: preloadFile, preloaded: launch.preloaded, startOptions, reach, isNeeded };
}

function childrenSetting(settings: Config): boolean | undefined {
  return orWarn('WARN_PROXY_SETTING', () => settings.get('children'));
}

/** Whether a program would do anything differently for having the preload. */
function hasAnyEffect(settings: Config): boolean {
  if (settings.proxySources().length > 0 || settings.addsCertificates()) return true;
  return Boolean(rawVariable(RUN_VARIABLE) ?? settings.options().log ?? variable('PROXYWIDE_LOG'));
}

/** Writes into `process.env` what a child needs that is started where no patch sees it, as by node-pty. */
function setVariables(parent: Parent): (() => void)[] {
  const { preload, settings } = parent;
  const isHandedOn = parent.reach === 'all' && parent.isNeeded;
  const hasOptions = Object.keys(settings.options()).length > 0;
  // What this process has inherited may hold a password, which is not for every program that it starts.
  const isRewritten = (isHandedOn && hasOptions) || rawVariable(INHERITED_VARIABLE) !== undefined;
  const variables = {
    ...(isHandedOn && { NODE_OPTIONS: withPreload(rawVariable('NODE_OPTIONS'), preload) }),
    ...(isRewritten && loadStart().inheritedByAll(settings)),
  };
  return Object.entries(variables).map(([name, value]) => setVariable(name, value));
}

/** The two methods through which workers pass. They are kept on the class, so that each copy patches the same ones. */
interface WorkerHooks {
  start(options: WorkerOptions | undefined, create: (options?: WorkerOptions) => object): object;
  onUnseen(): void;
}

const WORKER_HOOKS = Symbol.for('proxywide.workerHooks');

function patchWorker(isFresh: boolean): void {
  const threads = require('node:worker_threads') as typeof import('node:worker_threads');
  const hooks = (Reflect.get(threads.Worker, WORKER_HOOKS) as WorkerHooks) ?? wrapWorker(threads, isFresh);
  patch<WorkerHooks['start']>(hooks, 'start', () => (options, create) => {
    // Our own threads, such as the one for PAC scripts, make no requests.
    if (String(options?.name).startsWith('proxywide ')) return create();
    if (!preloadFile) warnIfProxied(IN_BUNDLE);
    const parent = currentParent();
    const start = parent && orWarn('WARN_PROXY_CHILD', loadStart, UNPREPARED);
    return parent && start ? start.startWorker(parent, options, create) : create();
  });
  patch(hooks, 'onUnseen', () => () => running?.launch.preloaded || warnIfProxied(UNSEEN_WORKER));
}

function wrapWorker(threads: typeof import('node:worker_threads'), isFresh: boolean): WorkerHooks {
  const hooks: WorkerHooks = { start: (_, create) => create(), onUnseen() {} };
  const Original = threads.Worker;
  let isStarting = false;
  const Worker = new Proxy(Original, {
    __proto__: null,
    construct(target, [file, given]: [unknown, WorkerOptions?], newTarget): object {
      isStarting = true;
      try {
        return hooks.start(given, (options = given) => Reflect.construct(target, [file, options], newTarget));
      } finally {
        isStarting = false;
      }
    },
  } as ProxyHandler<typeof Original>);
  define(Original, WORKER_HOOKS, { value: hooks });
  Reflect.set(threads, 'Worker', Worker);
  Reflect.set(Original.prototype, 'constructor', Worker);
  if (isFresh) return hooks;

  // The program may hold the class already.
  syncImports();
  subscribe('worker_threads', (message) => {
    const { name } = (message as { worker: object }).worker.constructor;
    if (!isStarting && name !== 'InternalWorker') hooks.onUnseen();
  });
  return hooks;
}

function warnIfProxied(message: string): void {
  const settings = running?.router.settings;
  if (settings && settings.proxySources().length > 0 && childrenSetting(settings) !== false)
    warnOnce('WARN_PROXY_CHILD', message);
}
