import { lazy } from '../common/lazy';
import { hasHandleMove } from './handle';
import { foreignRuntime, isTestedRelease } from './release';

const loadTrial = lazy(() => require('./handle-trial') as typeof import('./handle-trial'));

/** Whether `handle.ts` may be used. On a Node newer than those tested, it has to pass a trial first. */
export const canMoveHandles: () => boolean = lazy(
  () => hasHandleMove && !foreignRuntime && (isTestedRelease || loadTrial().handleMoveWorks()),
);
