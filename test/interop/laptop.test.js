'use strict';
// The tools of a developer's laptop, behind a Squid that wants NTLM, with sites signed by a private CA.
const { execFileSync } = require('node:child_process');
const fs = require('node:fs');
const https = require('node:https');
const path = require('node:path');
const { packages } = require('../../package-lock.json');
const { ROOT, cli, execute } = require('../support/child');
const { copyPackage } = require('../support/copy');
const { LOGIN, startSquid } = require('../support/real-proxies');
const {
  certificate,
  certificatePath,
  identity,
  listen,
  temporaryDirectory,
} = require('../support/resources');

jest.setTimeout(180_000);

const tar = (folder) =>
  execFileSync('tar', ['cz', '--exclude=node_modules', '--transform=s,^\\.,package,', '.'], {
    cwd: folder,
    maxBuffer: 2 ** 28,
  });

/** What a registry says of a package of which this checkout has a copy. */
function packument(name, site) {
  const folders = Object.keys(packages).filter(
    (folder) => folder.endsWith(`node_modules/${name}`) && !packages[folder].dev,
  );
  const versions = folders.map((folder) => {
    const manifest = JSON.parse(fs.readFileSync(path.join(ROOT, folder, 'package.json'), 'utf8'));
    return [manifest.version, { ...manifest, dist: { tarball: `${site}/tarballs/${folder}.tgz` } }];
  });
  return versions.length > 0 && JSON.stringify({ name, versions: Object.fromEntries(versions) });
}

const PAGES = {
  '/': 'a page\n',
  '/left-pad': JSON.stringify({
    'dist-tags': { latest: '1.3.0' },
    versions: { '1.3.0': { name: 'left-pad', version: '1.3.0' } },
  }),
  '/repo.git/info/refs': `${'a'.repeat(40)}\trefs/heads/main\n`,
  '/repo.git/HEAD': 'ref: refs/heads/main\n',
  '/simple/demo/': '<!DOCTYPE html><a href="demo-1.0-py3-none-any.whl">demo-1.0-py3-none-any.whl</a>',
};

/** One site that is an npm registry, a git server and a Python index. `sources` are its clients' addresses. */
async function startSite(cert) {
  const site = { sources: new Set() };
  const server = https.createServer(identity(cert), (request, response) => {
    site.sources.add(request.socket.remoteAddress);
    const name = decodeURIComponent(request.url.split('?')[0]);
    const folder = /^\/tarballs\/(.*)\.tgz$/.exec(name)?.[1];
    const body = PAGES[name] ?? (folder ? tar(path.join(ROOT, folder)) : packument(name.slice(1), site.url));
    response.writeHead(body ? 200 : 404, { 'content-type': 'text/html' }).end(body || '');
  });
  return Object.assign(site, { url: `https://origin.test:${(await listen(server)).port}` });
}

/** Makes npm ask this registry and nothing else, and keep to this home. */
const npmAt = (HOME, registry) => ({
  HOME,
  npm_config_prefix: HOME,
  npm_config_registry: registry,
  npm_config_fetch_retries: '0',
  npm_config_update_notifier: 'false',
  npm_config_audit: 'false',
  npm_config_fund: 'false',
});

test('the lines in docs/start.md take it from nothing to npm, git and curl', async () => {
  const [squid, site] = [await startSquid({ auth: 'ntlm' }), await startSite('private')];
  const [, lines] = /```sh\n([^`]*tar xzf.*?)```/s.exec(
    fs.readFileSync(path.join(ROOT, 'docs', 'start.md'), 'utf8'),
  );
  const script = lines
    .replace('proxy.corp:3128', squid.address)
    .replace('ada:password', LOGIN)
    .replace(/https:\/\/(git\.)?example\.com/g, site.url);
  const home = temporaryDirectory({
    'corp-root.pem': certificate('private-ca'),
    [/proxywide-[\d.]+tgz/.exec(lines)[0]]: tar(copyPackage('package')),
  });
  const env = { ...npmAt(home, site.url), PATH: `${home}/bin:${process.env.PATH}`, NODE_EXTRA_CA_CERTS: '' };
  const { code, stdout, stderr } = await execute('sh', ['-ec', script], { cwd: home, env });
  expect({ code, stderr }).toEqual({
    code: 0,
    stderr: expect.not.stringMatching(/^proxywide:|ProxywideWarning/m),
  });
  expect(stdout).toMatch(/^added \d+ packages.*\n1\.3\.0\n.*refs\/heads\/main\na page\n$/ms);
  expect([...site.sources]).toEqual([squid.source]);
  expect(squid.log()).toContainEqual(expect.stringMatching(/^200 \S*ada CONNECT$/i));
});

test('under run, Python and pip trust the CA beside their own, and npm may name the proxy and a cafile', async () => {
  const [squid, inspected, usual] = [
    await startSquid({ auth: 'ntlm' }),
    await startSite('private'),
    await startSite('origin'),
  ];
  const earlier = certificatePath('ca');
  const home = temporaryDirectory({
    '.npmrc': `https-proxy=${squid.url}\ncafile=${earlier}\n`,
    '.config/pip/pip.conf': `[global]\ncert = ${earlier}\n`,
  });
  const script = `for site in ${inspected.url} ${usual.url}; do
    /usr/bin/python3 -c "import urllib.request as u; print(u.urlopen('$site').status)"
    /usr/bin/python3 -m pip index versions demo --index-url=$site/simple --retries=0 --disable-pip-version-check | head -1
    npm view left-pad version --registry=$site
  done`;
  const env = {
    ...npmAt(home, usual.url),
    PROXYWIDE_PROXY: 'npm',
    PROXYWIDE_AUTH: `CORP\\${LOGIN}`,
    PROXYWIDE_CA: certificatePath('private-ca'),
    SSL_CERT_FILE: earlier,
  };
  const ended = await cli(['run', 'sh', '-ec', script], { cwd: home, env });
  expect(ended).toMatchObject({ code: 0, stdout: '200\ndemo (1.0)\n1.3.0\n'.repeat(2) });
  expect([...inspected.sources, ...usual.sources]).toEqual([squid.source, squid.source]);
});
