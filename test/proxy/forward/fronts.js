'use strict';
// The engine's three uses, each behind a port, so that a test can write a client's bytes by hand.
const net = require('node:net');
const { Takeover } = require('../../../src/proxy/forward/takeover');
const { forwarderToOrigin } = require('../../../src/proxy/forward/forwarder');
const { Gate } = require('../../../src/proxy/relay/gate');
const { Relay } = require('../../../src/proxy/relay/relay');
const { Router } = require('../../../src/routing/router');
const { Config } = require('../../../src/settings/config');
const { listen, onClose } = require('../../support/resources');

/** `errors` are those that a client's socket in the process would be destroyed with. */
async function serve(options, upstreamFor) {
  const [router, errors] = [new Router(new Config(options)), []];
  const server = net.createServer({ allowHalfOpen: true, noDelay: true }, (socket) => {
    const end = new Gate(socket, 'http');
    const join = end.join.bind(end);
    end.fail = (error) => (errors.push(error), socket.destroySoon());
    end.join = (...args) => (join(...args), args[2]?.());
    end.use(upstreamFor(end, router));
  });
  return Object.assign(await listen(server), { errors });
}

const fronts = {
  /** A client that has dialled origin.test. */
  forwarder: (options) =>
    serve(options, (end, router) => {
      const target = { scheme: 'http', host: 'origin.test', port: 80 };
      const params = { settings: router.settings, target };
      return forwarderToOrigin(end, router, { params, routing: router.routingFor(target) });
    }),
  /** A client that has dialled the proxy. */
  takeover: (options) =>
    serve(options, (end, router) => {
      const address = { host: '127.0.0.1', port: Number(new URL(options.proxy).port) };
      return new Takeover(end, { router, address, findRequest: () => undefined });
    }),
  async relay(options) {
    const [relay, errors, events] = [new Relay(options), [], []];
    onClose(() => relay.close());
    relay.on('error', (error) => errors.push(error));
    for (const name of ['connect', 'close']) relay.on(name, (request) => events.push({ name, ...request }));
    return { ...(await relay.listen()), relay, errors, events };
  },
};

module.exports = { fronts };
