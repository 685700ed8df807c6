'use strict';
// Rewrites scripts/build/first-calls.txt: the top-level functions that start-up and a first request run.
const { execFile } = require('node:child_process');
const { once } = require('node:events');
const fs = require('node:fs');
const https = require('node:https');
const os = require('node:os');
const path = require('node:path');
const { promisify } = require('node:util');
const { createRelay } = require('../..');

const root = path.join(__dirname, '..', '..');
const certificate = (name) => path.join(root, 'test/support/certificates', name);
const CLIENTS = ["require('https').get(url, (response) => response.resume())", 'fetch(url)'];

async function main() {
  const [cert, key] = ['origin.pem', 'origin.key'].map((name) => fs.readFileSync(certificate(name)));
  const origin = https.createServer({ cert, key }, (_, response) =>
    response.setHeader('connection', 'close').end(),
  );
  await once(origin.listen(0, '127.0.0.1'), 'listening');
  const relay = createRelay({ proxy: 'direct' });
  const folder = fs.mkdtempSync(path.join(os.tmpdir(), 'first-calls-'));
  const env = {
    HTTPS_PROXY: `http://localhost:${(await relay.listen()).port}`,
    NO_PROXY: '<-loopback>,.corp.test',
    NODE_EXTRA_CA_CERTS: certificate('ca.pem'),
    NODE_V8_COVERAGE: folder,
  };
  for (const client of CLIENTS) {
    const code = `const url = 'https://localhost:${origin.address().port}'; ${client}`;
    await promisify(execFile)(process.execPath, ['-r', './register', '-e', code], { cwd: root, env });
  }
  origin.close();
  await relay.close();

  const built = ['proxywide.js', 'chunks.js']
    .map((name) => fs.readFileSync(path.join(root, 'dist', name)))
    .join('');
  const names = fs
    .readdirSync(folder)
    .flatMap((file) => JSON.parse(fs.readFileSync(path.join(folder, file))).result)
    .filter(({ url }) => /\/dist\/|register\.js$/.test(url))
    .flatMap(({ functions }) => functions.filter(({ ranges }) => ranges[0].count > 0))
    .map(({ functionName }) => functionName)
    .filter((name) => name && built.includes(`function ${name}(`));
  fs.rmSync(folder, { recursive: true });
  fs.writeFileSync(
    path.join(root, 'scripts/build/first-calls.txt'),
    `${[...new Set(names)].sort().join('\n')}\n`,
  );
}

main();
