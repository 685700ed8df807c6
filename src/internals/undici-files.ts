// Single files of the undici package, whose index takes three times as long to load and installs a global dispatcher.
import type * as undici from 'undici';

export const Agent: typeof undici.Agent = require('undici/lib/dispatcher/agent');
export const Pool: typeof undici.Pool = require('undici/lib/dispatcher/pool');
export const buildConnector: typeof undici.buildConnector = require('undici/lib/core/connect');

/** `request()`, `stream()` and the rest, which the index adds to every dispatcher. */
export const dispatcherMethods: object = require('undici/lib/api/index');
