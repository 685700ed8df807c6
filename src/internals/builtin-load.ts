import { isSandboxed } from '../common/lazy';
import { type Undo, undoAll } from '../common/patch';
import { isOrdinaryNode } from './release';

/** A callback that waits for an entry of the list. */
interface Waiter {
  readonly entry: string;
  run(): void;
}

const waiters = new Set<Waiter>();
let unwatch: Undo | undefined;
/** The entries that were appended while a waiter ran. Node's own append, still under way, then drops them. */
const dropped: string[] = [];
/** The entry that is being appended. */
let latest: unknown;

/**
 * `process.moduleLoadList` (lib/internal/bootstrap/realm.js), to which Node appends each built-in module once
 * it has run, before the caller gets its exports. Without it, a module that we patch is loaded at start-up.
 */
export function moduleLoadList(): string[] | undefined {
  const list = (process as { moduleLoadList?: unknown }).moduleLoadList;
  // A test runner's `process` is a copy, to whose list nothing is added.
  const isKept =
    !isSandboxed && Array.isArray(list) && list.includes('NativeModule events') && Object.isExtensible(list);
  return isKept ? (list as string[]) : undefined;
}

/** False only if it is certain that a built-in module has not been loaded. */
export function mayBeLoaded(name: string): boolean {
  const entry = `NativeModule ${name}`;
  return moduleLoadList()?.includes(entry) !== false || dropped.includes(entry);
}

/**
 * Calls `use` as Node first loads a built-in module, by `require` or `import`, or at once if it may have.
 * `fresh` says that nobody has had its exports yet. Returns the undo of the wait and of `use`.
 */
export function whenLoaded(name: string, use: (fresh: boolean) => Undo): Undo {
  const list = moduleLoadList();
  const entry = `NativeModule ${name}`;
  if (!list || mayBeLoaded(name)) return use(entry === latest);

  let undo: Undo | undefined;
  const waiter = { entry, run: (): void => void (undo = use(true)) };
  waiters.add(waiter);
  unwatch ??= watch(list);
  return () => {
    stopWaiting(waiter);
    undo?.();
  };
}

function stopWaiting(waiter: Waiter): void {
  if (!waiters.delete(waiter) || waiters.size > 0) return;
  unwatch?.();
  unwatch = undefined;
}

/** Sees each entry as it is appended, since appending to an array looks for a setter on its prototype. */
function watch(list: string[]): Undo {
  const before = Object.getPrototypeOf(list) as object;
  let isWatching = true;
  const set: ProxyHandler<object>['set'] = (target, key, value, receiver) => {
    const done = Reflect.set(target, key, value, receiver);
    for (const waiter of isWatching ? waiters : []) {
      if (waiter.entry !== value) continue;
      stopWaiting(waiter);
      latest = value;
      waiter.run();
      latest = undefined;
      dropped.push(...list.slice(Number(key) + 1));
    }
    return done;
  };
  const watcher = new Proxy(
    Object.create(before) as object,
    { __proto__: null, set } as ProxyHandler<object>,
  );
  Object.setPrototypeOf(list, watcher);
  return () => {
    isWatching = false;
    if (Object.getPrototypeOf(list) === watcher) Reflect.setPrototypeOf(list, before);
  };
}

/**
 * Runs `hook` once, as the first of these built-in modules is loaded and before the program gets it. So a program
 * that makes no request never loads them. Where the hooks may have to load more than that, it runs at once.
 */
export function onLoad(modules: string[], hook: () => Undo): Undo {
  if (!isOrdinaryNode) return hook();
  let hasRun = false;
  const once = (): Undo => {
    if (hasRun) return () => {};
    hasRun = true;
    return hook();
  };
  return undoAll(modules.map((name) => whenLoaded(name, once)));
}
