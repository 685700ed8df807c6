'use strict';
// A preload, to come before ours, that makes Node look like one without the private parts named in TAKE_AWAY.
const net = require('node:net');

const { getOwnPropertySymbols } = Object;
const symbolsOf = (object, name) =>
  getOwnPropertySymbols(object).filter((symbol) => symbol.description === name);
const lock = (object, name) => Object.defineProperty(object, name, { writable: false, configurable: false });

/** Whether the getter that calls this was read by proxywide. `Error` may have been frozen, so another context's serves. */
const traceOf = require('node:vm').runInNewContext('() => new Error().stack');
const isOurs = () => /[\\/]dist[\\/]/.test(traceOf().split('\n')[4]);

function renameChannels(pattern) {
  const channels = require('node:diagnostics_channel');
  const { channel } = channels;
  channels.channel = (name) => channel(pattern.test(String(name)) ? `${name}:renamed` : name);
}

const PARTS = {
  'handle move'() {
    net.setDefaultAutoSelectFamily(false);
    for (const symbol of symbolsOf(net.Socket.prototype, 'kReinitializeHandle'))
      delete net.Socket.prototype[symbol];
  },
  // It is there, on a release that no test has met, and does something else.
  'working handle move'() {
    net.setDefaultAutoSelectFamily(false);
    Object.defineProperty(process.versions, 'node', { value: '99.0.0' });
    for (const symbol of symbolsOf(net.Socket.prototype, 'kReinitializeHandle'))
      net.Socket.prototype[symbol] = () => {};
  },
  'tested release': () => Object.defineProperty(process.versions, 'node', { value: '99.0.0' }),
  'private symbols': () => (Object.getOwnPropertySymbols = () => []),
  'dial channel': () => renameChannels(/^undici:client:beforeConnect$/),
  'request channel': () => renameChannels(/^undici:request:create$/),
  'every channel': () => renameChannels(/^undici:/),
  "socket's connect": () => lock(net.Socket.prototype, 'connect'),
  addRequest() {
    // Node's https module assigns to this as it loads.
    require('node:https');
    lock(require('node:http').Agent.prototype, 'addRequest');
  },
  "request's protocol": () =>
    Object.defineProperty(require('node:http').ClientRequest.prototype, 'protocol', { writable: true }),
  onSocket: () => lock(require('node:http').ClientRequest.prototype, 'onSocket'),
  'stack traces'() {
    Error.stackTraceLimit = 0;
    Object.freeze(Error);
  },
  'process.binding': () => delete process.binding,
  "loader's cache"() {
    // Node's own loader goes on reading it.
    const Module = require('node:module');
    const cache = Module._cache;
    Object.defineProperty(Module, '_cache', { get: () => (isOurs() ? undefined : cache) });
  },
  addCACert() {
    // Node's own `ca` option goes on calling it.
    const native = Object.getPrototypeOf(require('node:tls').createSecureContext().context);
    const { addCACert } = native;
    Object.defineProperty(native, 'addCACert', { get: () => (isOurs() ? undefined : addCACert) });
  },
  _wrapHandle: () => lock(require('node:tls').TLSSocket.prototype, '_wrapHandle'),
  'module list': () => Object.defineProperty(process, 'moduleLoadList', { value: undefined }),
};

const wanted = process.env.TAKE_AWAY;
const names = wanted === 'all' ? Object.keys(PARTS) : (wanted?.match(/[^,]+/g) ?? []);
for (const name of names) PARTS[name]();

exports.PARTS = Object.keys(PARTS);
/** The options for a child that lacks these parts. */
exports.without = (parts, env) => ({ flags: ['-r', __filename], env: { ...env, TAKE_AWAY: parts } });
