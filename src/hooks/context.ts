import type { Router } from '../routing/router';
import type { PendingRequests } from './pending-requests';

/** What the hooks of one `bootstrap()` share. */
export interface Context {
  readonly router: Router;
  readonly pendingRequests: PendingRequests;
  /** Run before each request. Each must be cheap when it has nothing to do. */
  readonly beforeRequest: (() => void)[];
  /** Run before a connection is made, while its TLS context can still be shaped. */
  readonly beforeDial: (() => void)[];
  /** Run after the options have changed. */
  readonly afterConfigure: (() => void)[];
  /** Whether any hook stands between a client and its dial. Without one, only Node's agents can be routed. */
  interceptsDials: boolean;
  /** Whether a request is seen as it enters one of Node's agents. */
  seesAgentRequests: boolean;
}

export function runAll(steps: readonly (() => void)[]): void {
  for (const step of steps) step();
}
