'use strict';
// What a scenario gets as its first argument. This file runs in the child.
const dns = require('node:dns');
const { inspect } = require('node:util');

/** The names that the process has tried to look up. None but localhost is really asked for. */
const lookups = [];
const realLookup = dns.lookup;
dns.lookup = (name, options, callback = options) => {
  if (/^(localhost|127\.0\.0\.1|::1|0\.0\.0\.0)$/.test(name))
    return realLookup(name, callback === options ? {} : options, callback);
  lookups.push(name);
  return process.nextTick(
    callback,
    Object.assign(new Error(`getaddrinfo ENOTFOUND ${name}`), { code: 'ENOTFOUND' }),
  );
};

function parse(text) {
  try {
    return JSON.parse(text);
  } catch {
    return text;
  }
}

/** Resolves to the response of a request that has been made with `http` or `https`. */
function responseTo(request) {
  return new Promise((resolve, reject) => {
    request.on('error', reject).on('response', (response) => {
      const chunks = [];
      response.on('error', reject).on('data', (chunk) => chunks.push(chunk));
      response.on('end', () =>
        resolve({ status: response.statusCode, body: parse(String(Buffer.concat(chunks))) }),
      );
    });
  });
}

const moduleFor = (url) => require(url.startsWith('https') ? 'node:https' : 'node:http');

/** The two families of client, behind one signature. */
const clients = {
  http: (url, { body, ...options } = {}) => responseTo(moduleFor(url).request(url, options).end(body)),
  async fetch(url, options) {
    const response = await fetch(url, options);
    return { status: response.status, body: parse(await response.text()) };
  },
};

/** Resolves to a description of the error that the promise rejects with. fetch's is unwrapped. */
function failure(promise) {
  return promise.then(
    (value) => ({ unexpected: value }),
    (thrown) => {
      const error = thrown.message === 'fetch failed' ? thrown.cause : thrown;
      const { name, code, message, proxy, target, statusCode } = error;
      return {
        name,
        code,
        message,
        proxy,
        target,
        statusCode,
        inspected: inspect(thrown, { depth: 20, showHidden: true }),
      };
    },
  );
}

/** Writes to a socket, ends it, and resolves to all that came back. */
async function converse(socket, text) {
  socket.end(text);
  let received = '';
  for await (const chunk of socket) received += chunk;
  return received;
}

const tools = {
  ...clients,
  clients,
  lookups,
  responseTo,
  moduleFor,
  failure,
  converse,
  sleep: (ms) => new Promise((resolve) => setTimeout(resolve, ms)),
  /** Blocks the event loop, as synchronous work does. */
  stall: (ms) => void Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms),
  get proxywide() {
    return require('../..');
  },
};

exports.tools = tools;
exports.main = (scenario, input) => {
  Promise.resolve(scenario(tools, input)).then(
    (result) => console.log(`RESULT ${JSON.stringify({ result })}`),
    (error) => {
      console.error(error);
      process.exit(1);
    },
  );
};
