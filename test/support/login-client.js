'use strict';
// A client for the login tests that runs in the test's own process, since createAgent() patches nothing.
const { once } = require('node:events');
const http = require('node:http');
const { Readable } = require('node:stream');
const { onClose } = require('./resources');

/**
 * Loads the package anew, so that it knows no proxy yet, with a wall clock that only `idle(ms)` moves. Each request
 * resolves to 'ok' or an error's code, and the errors collect in `errors`.
 */
function loginClient(options) {
  const { now } = Date;
  let time = now();
  Date.now = () => time;
  jest.resetModules();
  const proxywide = require('../..');
  Date.now = now;
  return clientOf(proxywide, options, (ms) => (time += ms));
}

/** `withOptions()` gives another client in the same copy of the package. */
function clientOf(proxywide, options, idle) {
  const agent = proxywide.createAgent({ keepAlive: false, ...options });
  onClose(() => agent.destroy());

  const errors = [];
  const outcome = (work) =>
    work.then(
      () => 'ok',
      (error) => (errors.push(error), error.code),
    );
  const answered = async (request) => (await once(request, 'response'))[0].toArray();
  // An upgrade gets a tunnel, and needs no TLS. The origins decline it.
  const upgrade = { connection: 'upgrade', upgrade: 'websocket' };
  const post = (url, size, headers) => {
    const body = Readable.from(Array(size / 1000).fill(Buffer.alloc(1000)));
    return answered(body.pipe(http.request(url, { method: 'POST', agent, headers })));
  };
  return {
    errors,
    idle,
    withOptions: (others) => clientOf(proxywide, others, idle),
    forward: (site) => outcome(answered(http.get(`http://${site}`, { agent }))),
    tunnel: (site) => outcome(answered(http.get(`http://${site}`, { agent, headers: upgrade }))),
    post: (site, size, headers) => outcome(post(`http://${site}`, size, headers)),
  };
}

/** Sends `count` requests at once, and resolves to their distinct outcomes. */
async function burst(send, count = 20) {
  return [...new Set(await Promise.all(Array.from({ length: count }, (_, index) => send(index))))].join();
}

module.exports = { loginClient, burst };
