'use strict';
const fs = require('node:fs');
const path = require('node:path');
const { installPackages, packagesPath } = require('../interop/install');

const PEERS = {
  'global-agent': '^4.1.10',
  'proxy-agent': '^8.0.0',
  'proxy-chain': '^3.0.1',
  undici: '^8.5.0',
  '@openclaw/proxyline': '^0.4.0',
};

/** Each peer is started as its own README says. */
const PRELOADS = {
  'global-agent.cjs': "require('global-agent').bootstrap({ environmentVariableNamespace: '' });",
  'proxy-agent.cjs': `
    const { ProxyAgent } = require('proxy-agent');
    // With keepAlive, Squid answers 400 to each plain request on a reused connection.
    require('node:http').globalAgent = new ProxyAgent();
    require('node:https').globalAgent = new ProxyAgent({ keepAlive: true });
    const { EnvHttpProxyAgent, setGlobalDispatcher } = require('undici');
    setGlobalDispatcher(new EnvHttpProxyAgent());`,
  'proxyline.mjs':
    "import { installProxyline } from '@openclaw/proxyline'; installProxyline({ mode: 'ambient' });",
};

const preload = (name) => path.join(packagesPath('peers'), name);

const CONTENDERS = {
  'no proxy': { flags: [], isDirect: true },
  proxywide: { flags: ['-r', path.join(__dirname, '..', '..', 'register.js')] },
  'built-in': { flags: [], env: { NODE_USE_ENV_PROXY: '1' }, isPeer: true },
  'global-agent': { flags: ['-r', preload('global-agent.cjs')], isPeer: true },
  'proxy-agent': { flags: ['-r', preload('proxy-agent.cjs')], isPeer: true },
  proxyline: { flags: ['--import', preload('proxyline.mjs')], isPeer: true },
};

function installPeers() {
  installPackages('peers', PEERS);
  for (const [name, text] of Object.entries(PRELOADS)) fs.writeFileSync(preload(name), text);
  return Object.keys(PEERS).map(
    (name) => `${name} ${JSON.parse(fs.readFileSync(preload(`node_modules/${name}/package.json`))).version}`,
  );
}

module.exports = { CONTENDERS, installPeers };
