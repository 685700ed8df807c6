import { messageOf } from '../../common/errors';
import { warnOnce } from '../../common/events';
import { lazy } from '../../common/lazy';
import { type Undo, undoAll } from '../../common/patch';
import { whenLoaded } from '../../internals/builtin-load';
import { INHERITED_VARIABLE, serializeOptions } from '../../settings/inherited';
import type { Settings } from '../../settings/settings';
import { rawVariable } from '../../settings/variables';
import type { Context } from '../context';
import type { Parent } from './prepare';

const loadPatches = lazy(() => require('./patches') as typeof import('./patches'));
const loadPreload = lazy(() => require('../../settings/preload') as typeof import('../../settings/preload'));

export interface Launch {
  /** What holds when the `children` setting says nothing. */
  readonly children: boolean;
  /** Node loaded us by `--require`, which it repeats in workers by itself. */
  readonly preloaded: boolean;
}

/** Hands the preload, and the options that can be written down, to Node children and workers. */
export function hookChildren(
  { router: { settings }, firstStage, afterConfigure }: Context,
  launch: () => Launch,
): Undo {
  const written: Parent['written'] = new Set();
  let parent: Parent | undefined;
  let undoVariables: Undo | undefined;
  let undoPatches: Undo | undefined;

  const path = lazy(() => firstStage?.preload.path ?? loadPreload().preloadPath());
  /** `removePreload` is given if the preload is in `NODE_OPTIONS` already, or was until the program took it out. */
  const update = (removePreload?: Undo): void => {
    undoVariables?.();
    const preload = wantedPreload(settings, launch(), path);
    parent = preload ? { preload, settings, written, preloaded: launch().preloaded } : undefined;
    if (!parent) return removePreload?.();
    removePreload ??= setVariable(
      'NODE_OPTIONS',
      loadPreload().withPreload(rawVariable('NODE_OPTIONS'), parent.preload),
    );
    undoVariables = undoAll([removePreload, setInherited(parent)]);
    undoPatches ??= undoAll([
      whenLoaded('child_process', (fresh) => loadPatches().hookSpawn(() => parent, fresh)),
      whenLoaded('worker_threads', (fresh) => loadPatches().hookWorkers(() => parent, fresh)),
    ]);
  };
  update(firstStage && restorer('NODE_OPTIONS', firstStage.preload.before, firstStage.preload.after));
  afterConfigure.push(update);
  return () => {
    parent = undefined;
    undoPatches?.();
    undoVariables?.();
  };
}

/** The path of the preload, if children are to get it. */
function wantedPreload(
  settings: Settings,
  launch: Launch,
  findPath: () => string | undefined,
): string | undefined {
  let wanted: boolean | undefined;
  try {
    wanted = settings.get('children');
  } catch (error) {
    warnOnce(messageOf(error));
  }
  if (!(wanted ?? launch.children)) return undefined;
  const path = findPath();
  if (!path && wanted)
    warnOnce('Children are not routed from a bundle. Start them with -r proxywide/register.');
  return path;
}

/** Puts the options in `process.env`, for every child that inherits it. */
function setInherited({ settings, written }: Parent): Undo {
  const options = serializeOptions(settings.options());
  if (options === undefined) return () => {};
  written.add(options);
  return setVariable(INHERITED_VARIABLE, options);
}

function setVariable(name: string, value: string): Undo {
  const before = rawVariable(name);
  process.env[name] = value;
  return restorer(name, before, value);
}

/** The undo of a variable that was set to `value`. It leaves one alone that the program has changed since. */
function restorer(name: string, before: string | undefined, value: string): Undo {
  return () => {
    if (process.env[name] !== value) return;
    if (before === undefined) delete process.env[name];
    else process.env[name] = before;
  };
}
