import { helpGrpc } from '../compat/grpc-js';
import { hasUnusualVariable } from '../compat/misread-variables';
import { lazy } from '../common/lazy';
import { type Undo, undoAll } from '../common/patch';
import { runContext } from '../settings/run-context';
import type { Context } from './context';

const loadMisreaders = lazy(() => require('../compat/misreaders') as typeof import('../compat/misreaders'));

/** Helps the clients that read the proxy variables by themselves. */
export function hookOutsiders({ router, afterConfigure }: Context): Undo {
  const undos = [helpGrpc(router)];
  let isHiding = false;
  const update = (): void => {
    // Under `run` the variables are ours, and axios would drop its `lookup` for them.
    if (isHiding || !(runContext().proxies || hasUnusualVariable(router))) return;
    isHiding = true;
    undos.push(loadMisreaders().hideVariables(router));
  };
  update();
  afterConfigure.push(update);
  return undoAll(undos);
}
