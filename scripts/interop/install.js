'use strict';
// Installs what the interop tests and the benchmark need. All but Debian's packages go into .cache/.
const { execFileSync, spawnSync } = require('node:child_process');
const fs = require('node:fs');
const path = require('node:path');

const CACHE = path.join(__dirname, '..', '..', '.cache');
const NODE_RELEASES = ['20', '22', '24', '26'];
/** The oldest release that is supported, and one that is not. */
const EDGE_RELEASES = { oldest: '20.18.1', unsupported: '18' };

function run(command, args, options) {
  console.log(`$ ${command} ${args.join(' ')}`);
  execFileSync(command, args, { stdio: ['ignore', 'ignore', 'inherit'], ...options });
}

function installDebianPackages(names) {
  const status = (name) => String(spawnSync('dpkg-query', ['-W', '-f=${db:Status-Status}', name]).stdout);
  const missing = names.filter((name) => status(name) !== 'installed');
  if (missing.length === 0) return;
  const [command, ...prefix] = [
    ...(process.getuid() === 0 ? [] : ['sudo']),
    'env',
    'DEBIAN_FRONTEND=noninteractive',
    'apt-get',
  ];
  run(command, [...prefix, 'update']);
  run(command, [...prefix, 'install', '-y', '--no-install-recommends', ...missing]);
}

const nodePath = (release) => path.join(CACHE, 'node', release, 'bin', 'node');

function installNode(release) {
  if (fs.existsSync(nodePath(release))) return;
  const directory = path.join(CACHE, 'node', release);
  fs.rmSync(directory, { recursive: true, force: true });
  fs.mkdirSync(directory, { recursive: true });
  run('npm', ['pack', '--silent', `node-linux-${process.arch}@${release}`], { cwd: directory });
  const [archive] = fs.readdirSync(directory);
  run('tar', ['xzf', archive, '--strip-components=1'], { cwd: directory });
  fs.rmSync(path.join(directory, archive));
}

const packagesPath = (group) => path.join(CACHE, group);

/** Packages that need a compiler or a newer Node, and so are no devDependencies. `build` names those to compile. */
function installPackages(group, dependencies, build = []) {
  const cwd = packagesPath(group);
  const manifest = JSON.stringify({ private: true, dependencies });
  const stamp = path.join(cwd, 'installed.json');
  if (fs.existsSync(stamp) && fs.readFileSync(stamp, 'utf8') === manifest) return;
  fs.mkdirSync(cwd, { recursive: true });
  fs.writeFileSync(path.join(cwd, 'package.json'), manifest);
  run('npm', ['install', '--ignore-scripts', '--no-audit', '--no-fund', '--loglevel=error'], { cwd });
  for (const [name, script] of build)
    run('npm', ['exec', '--offline', '-c', script], { cwd: path.join(cwd, 'node_modules', name) });
  fs.writeFileSync(stamp, manifest);
}

module.exports = {
  NODE_RELEASES,
  EDGE_RELEASES,
  installDebianPackages,
  installNode,
  installPackages,
  nodePath,
  packagesPath,
};
