import type * as undici from 'undici';

// Single files of the undici package, whose index takes three times as long to load and installs a global
// dispatcher. The dependency is held to one major version, and a bundler has to be able to follow each `require`.

export const Agent = require('undici/lib/dispatcher/agent') as typeof undici.Agent;
export const Pool = require('undici/lib/dispatcher/pool') as typeof undici.Pool;
export const Client = require('undici/lib/dispatcher/client') as typeof undici.Client;
export const buildConnector = require('undici/lib/core/connect') as typeof undici.buildConnector;
/** `request()`, `stream()` and the rest, which the index adds to every dispatcher. */
export const dispatcherMethods = require('undici/lib/api') as object;
