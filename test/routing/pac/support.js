'use strict';
const path = require('node:path');
const { pathToFileURL } = require('node:url');
const { inChild } = require('../../support/child');
const { temporaryDirectory } = require('../../support/resources');

const script = (body) => `function FindProxyForURL(url, host) {\n${body}\n}`;
const inline = (text) => `pac+data:,${encodeURIComponent(text)}`;
const saved = (content) =>
  `pac+${pathToFileURL(path.join(temporaryDirectory({ 'a b.pac': content }), 'a b.pac'))}`;

/** What `explain()` gives for each pair of setting and URL: the routes, or the error. */
function explainAll(cases, options) {
  const scenario = async ({ proxywide }, cases) => {
    const results = [];
    for (const [setting, url = 'http://origin.test/'] of cases) {
      process.env.PROXYWIDE_PROXY = setting;
      results.push(
        await proxywide.explain(url).then(
          ({ routes }) => routes.join(', '),
          ({ code, message }) => `${code} ${message}`,
        ),
      );
    }
    return results;
  };
  return inChild(scenario, { input: cases, preload: false, ...options });
}

/** The permission model, with all that PAC can use but worker threads. */
const NO_WORKERS = [
  process.allowedNodeEnvironmentFlags.has('--permission') ? '--permission' : '--experimental-permission',
  '--allow-fs-read=*',
  ...(process.allowedNodeEnvironmentFlags.has('--allow-net') ? ['--allow-net'] : []),
];

module.exports = { script, inline, saved, explainAll, NO_WORKERS };
