import { messageOf } from '../../common/errors';
import { warnOnce } from '../../common/events';
import { lazy } from '../../common/lazy';
import { type Undo, undoAll } from '../../common/patch';
import { whenLoaded } from '../../internals/builtin-load';
import { INHERITED_VARIABLE, serializeOptions } from '../../settings/inherited';
import type { Settings } from '../../settings/settings';
import { rawVariable, restorer, setVariable } from '../../settings/variables';
import type { Context } from '../context';
import type { Parent } from './prepare';

const loadPatches = lazy(() => require('./patches') as typeof import('./patches'));
const loadCommand = lazy(() => require('./command') as typeof import('./command'));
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
  const nodeOptions = firstStage ? firstStage.preload.before : rawVariable('NODE_OPTIONS');
  let parent: Parent | undefined;
  let undoVariables: Undo | undefined;
  let undoPatches: Undo | undefined;

  const path = lazy(() => firstStage?.preload.path ?? loadPreload().preloadPath());
  /** `removePreload` is given if the preload is in `NODE_OPTIONS` already, or was until the program took it out. */
  const update = (removePreload?: Undo): void => {
    undoVariables?.();
    const { children, preloaded } = launch();
    const handsOn = isHandedOn(settings, launch(), path);
    // Node repeats its own `--require` in forks and workers, which have to start even if they are not to be routed.
    const preload = handsOn || preloaded ? path() : undefined;
    // A bundle of the preload has no file to hand on, and says so when a child starts.
    parent =
      preload || (handsOn && children)
        ? { preload: preload ?? '', settings, written, preloaded, nodeOptions, handsOn }
        : undefined;
    if (parent?.preload && handsOn) {
      removePreload ??= setVariable(
        'NODE_OPTIONS',
        loadPreload().withPreload(rawVariable('NODE_OPTIONS'), parent.preload),
      );
      undoVariables = undoAll([removePreload, setInherited(parent)]);
    } else removePreload?.();
    if (!parent) return;
    undoPatches ??= undoAll([
      whenLoaded('child_process', (fresh) => loadPatches().hookSpawn(() => parent, fresh)),
      whenLoaded('worker_threads', (fresh) => loadPatches().hookWorkers(() => parent, fresh)),
    ]);
  };
  if (launch().children && process.execArgv.join().includes('--env-file') && path())
    loadCommand().warnOfHiddenOptions(path() as string);
  update(firstStage && restorer('NODE_OPTIONS', firstStage.preload.before, firstStage.preload.after));
  afterConfigure.push(update);
  return () => {
    parent = undefined;
    undoPatches?.();
    undoVariables?.();
  };
}

/** Whether children are to get the preload. */
function isHandedOn(settings: Settings, launch: Launch, findPath: () => string | undefined): boolean {
  let wanted: boolean | undefined;
  try {
    wanted = settings.get('children');
  } catch (error) {
    warnOnce('WARN_PROXY_SETTING', messageOf(error));
  }
  if (wanted && !findPath())
    warnOnce(
      'WARN_PROXY_CHILD',
      'Children are not routed from a bundle. Start them with -r proxywide/register.',
    );
  return wanted ?? launch.children;
}

/** Puts the options in `process.env`, for every child that inherits it. */
function setInherited({ settings, written }: Parent): Undo {
  if (Object.keys(settings.options()).length === 0) return () => {};
  const variables = serializeOptions(settings.options());
  const first = variables[INHERITED_VARIABLE];
  if (first === undefined) return () => {};
  written.add(first);
  return undoAll(Object.entries(variables).map(([name, value]) => setVariable(name, value)));
}
