'use strict';
const { inChild } = require('../../support/child');

/**
 * Runs clients in one child, and says for each what the origin saw of it: `proxied` if it saw exactly one
 * request, which `carried` knows to have come from the proxy and which held no proxy login.
 */
async function runMatrix(cells, origin, carried, options) {
  const before = origin.seen.length;
  const scenario = (_, { cells, urls }) => require('./test/hooks/clients/catalog').runCells(cells, urls);
  const errors = await inChild(scenario, { ...options, input: { cells, urls: origin.urls } });
  const verdict = (tag) => {
    const entries = origin.seen.slice(before).filter(({ path }) => path.includes(tag));
    if (errors[tag]) return `failed: ${errors[tag]}`;
    if (entries.length !== 1) return `seen ${entries.length} times`;
    if (entries[0].headers['proxy-authorization']) return 'leaked the login';
    return carried(entries[0]) ? 'proxied' : 'direct';
  };
  return Object.fromEntries(cells.map(({ tag }) => [tag, verdict(tag)]));
}

const all = (cells, verdict) => Object.fromEntries(cells.map(({ tag }) => [tag, verdict]));

module.exports = { runMatrix, all };
