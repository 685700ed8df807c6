'use strict';
// Usage: npm run bench [-- SECTION...]. ROUNDS sets how often each contender runs.
const { execFileSync } = require('node:child_process');
const os = require('node:os');
const { startDante, startSquid } = require('../../test/support/real-proxies');
const { closeAll } = require('../../test/support/resources');
const { installDebianPackages, nodePath } = require('../interop/install');
const { installPeers } = require('./contenders');
const { startNginx } = require('./origin');

const SECTIONS = {
  ...require('./race'),
  ...require('./interfaces'),
  ...require('./scale'),
  ...require('./round-trips'),
};

async function main(names) {
  if (!names.every((name) => name in SECTIONS))
    throw new Error(`The sections are ${Object.keys(SECTIONS).join(', ')}`);
  installDebianPackages(['nginx-light']);
  const version = String(execFileSync(nodePath('24'), ['--version'])).trim();
  console.log(
    [`Node ${version}`, `${os.availableParallelism()} × ${os.cpus()[0].model}`, ...installPeers()].join(', '),
  );
  const servers = {
    origin: await startNginx(),
    squid: await startSquid({ quiet: true }),
    dante: await startDante('socks5'),
  };
  for (const name of names) await SECTIONS[name](servers, Number(process.env.ROUNDS ?? 5));
}

main(process.argv.length > 2 ? process.argv.slice(2) : Object.keys(SECTIONS)).finally(closeAll);
