import https from 'node:https';
import { type Undo, undoAll } from '../common/patch';
import type { Router } from '../routing/router';
import { hideVariablesFromAxios } from './axios';
import { markAsProxying } from './axios-agent';
import { hideVariablesFromRequest } from './request';

/** Hides the standard variables from the clients that would misread them. That is slow to set up, so it is not the rule. */
export function hideVariables(router: Router): Undo {
  return undoAll([
    markAsProxying(https.globalAgent, router),
    hideVariablesFromAxios(),
    hideVariablesFromRequest(),
  ]);
}
