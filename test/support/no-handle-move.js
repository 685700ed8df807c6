'use strict';
// A preload that makes Node look like one without the private method for moving a handle.
const net = require('node:net');

net.setDefaultAutoSelectFamily(false);
for (const symbol of Object.getOwnPropertySymbols(net.Socket.prototype)) {
  if (symbol.description === 'kReinitializeHandle') delete net.Socket.prototype[symbol];
}
