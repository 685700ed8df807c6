import { warnOnce } from '../common/events';
import { lazy } from '../common/lazy';
import { unknownVariables } from '../settings/known-variables';
import { runContext } from '../settings/run-context';

const loadMisspelt = lazy(() => require('../settings/misspelt') as typeof import('../settings/misspelt'));
const loadUnderRun = lazy(() => require('./under-run') as typeof import('./under-run'));

let isDone = false;

/** What a routed process does once: it reports variables that we do not know, and answers to `run` and `trace`. */
export function startUp(): void {
  if (isDone) return;
  isDone = true;
  const unknown = unknownVariables();
  if (unknown.length > 0) for (const line of loadMisspelt().takeUnreported(unknown)) warnOnce(line);
  const context = runContext();
  if (context.trace ?? context.members) loadUnderRun().reportTo(context);
}
