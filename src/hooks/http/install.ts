import { loadHttp } from '../../common/lazy';
import { type Undo, undoAll } from '../../common/patch';
import { markAsProxying } from '../compat/variables';
import type { Context } from '../context';
import { hookAgents } from './agents';
import { hookClientRequests } from './client-request';

/** Patches Node's HTTP client. The agents come first, since they tell whether each request has to be watched. */
export function hookHttp(context: Context): Undo {
  return undoAll([
    hookAgents(context),
    hookClientRequests(context),
    markAsProxying(loadHttp().globalAgent, context.router),
  ]);
}
