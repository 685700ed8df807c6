import { lazy } from '../common/lazy';
import { runContext } from '../settings/run-context';

const loadUnderRun = lazy(() => require('./under-run') as typeof import('./under-run'));

let isDone = false;

/** What a routed process does once: it makes itself known to a `run` or `trace` above it. */
export function startUp(): void {
  if (isDone) return;
  isDone = true;
  const context = runContext();
  if (context.trace ?? context.members) loadUnderRun().reportTo(context);
}
