'use strict';
const net = require('node:net');
const { setTimeout } = require('node:timers/promises');
const { rawServer } = require('../../test/support/resources');

/** Delays every chunk by half a round trip, and the first by a whole one more, for TCP's own handshake. */
function delayingLink(port, roundTrip) {
  return rawServer((client) => {
    const upstream = net.connect({ host: '127.0.0.1', port, noDelay: true }).on('error', () => {});
    const open = Date.now() + roundTrip;
    for (const [from, to] of [
      [client, upstream],
      [upstream, client],
    ]) {
      let queue = Promise.resolve();
      const later = (act) => {
        const due = Math.max(Date.now(), open) + roundTrip / 2;
        queue = queue.then(() => due > Date.now() && setTimeout(due - Date.now())).then(act);
      };
      from.on('data', (chunk) => later(() => to.write(chunk))).on('close', () => later(() => to.destroy()));
    }
  });
}

module.exports = { delayingLink };
