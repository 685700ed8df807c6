import type { Options } from '../settings/options';
import { Settings } from '../settings/settings';
import { Router } from './router';

let idleRouter: Router | undefined;
let runningRouter: Router | undefined;

/** A router for these options; with none, the running handle's or one that follows the variables. */
export function routerFor(options: Options): Router {
  if (Object.keys(options).length > 0) return new Router(new Settings(options));
  return runningRouter ?? (idleRouter ??= new Router(new Settings()));
}

export function setRunningRouter(router: Router | undefined): void {
  runningRouter = router;
}
