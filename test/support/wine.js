'use strict';
// Runs Windows programs under Wine, which shares this machine's loopback and sees its files as drive Z:.
// Under Wine 8 a socket fails if it has TCP keepalive before it connects, as that of a direct fetch() has, so the tests
// use fetch only through a proxy. Node there cannot write to a Linux pipe, so its output is collected in files.
const { spawn } = require('node:child_process');
const { once } = require('node:events');
const fs = require('node:fs');
const path = require('node:path');
const { WINDOWS_NPM, WINE_ENVIRONMENT, windowsNodePath } = require('../../scripts/interop/wine');
const { CLI, REGISTER } = require('./child');
const { certificatePath, onClose, temporaryDirectory } = require('./resources');

const windowsPath = (file) => `Z:${path.resolve(file).replaceAll('/', '\\')}`;
const windowsNode = (release = '22') => windowsPath(windowsNodePath(release));

/**
 * As `execute` in child.js, for a Windows program. node.exe is on its PATH, after the folders in `folders`.
 * Its output goes through files, since Node under Wine cannot use a Linux pipe.
 */
async function executeOnWindows(command, args, { env, cwd, folders = [], release } = {}) {
  const directory = temporaryDirectory({ stdin: '', stdout: '', stderr: '' });
  const stdio = ['stdin', 'stdout', 'stderr'].map((name) => fs.openSync(path.join(directory, name), 'r+'));
  const base = {
    WINEPATH: [...folders.map(windowsPath), path.win32.dirname(windowsNode(release))].join(';'),
    NODE_EXTRA_CA_CERTS: windowsPath(certificatePath('ca')),
  };
  const child = spawn('wine', [command, ...args], {
    cwd: cwd ?? directory,
    env: { ...WINE_ENVIRONMENT, ...base, ...env },
    stdio,
  });
  onClose(() => child.kill('SIGKILL'));
  for (const descriptor of stdio) fs.closeSync(descriptor);
  const [code, signal] = await once(child, 'exit');
  const read = (name) => fs.readFileSync(path.join(directory, name), 'utf8').replaceAll('\r\n', '\n');
  return { stdout: read('stdout'), stderr: read('stderr'), code, signal };
}

/** As `runScenario` in child.js, on the Windows build of Node. `release` is '20' or '22'. */
async function runOnWindows(scenario, { input, preload = true, flags = [], ...options } = {}) {
  const tools = JSON.stringify(windowsPath(path.join(__dirname, 'tools.js')));
  const directory = temporaryDirectory({
    'scenario.js': `require(${tools}).main(${scenario}, ${JSON.stringify(input)})`,
  });
  const args = [...flags, ...(preload ? ['-r', windowsPath(REGISTER)] : [])];
  const file = windowsPath(path.join(directory, 'scenario.js'));
  const ended = await executeOnWindows(windowsNode(options.release), [...args, file], options);
  const [, json] = /^RESULT (.*)$/m.exec(ended.stdout) ?? [];
  if (ended.code !== 0 || json === undefined)
    throw new Error(
      `The scenario ended with ${ended.signal ?? ended.code}\n${ended.stdout}\n${ended.stderr}`,
    );
  return { ...ended, result: JSON.parse(json).result };
}

const onWindows = async (scenario, options) => (await runOnWindows(scenario, options)).result;
const cliOnWindows = (args, options) =>
  executeOnWindows(windowsNode(options?.release), [windowsPath(CLI), ...args], options);

/** A folder for `folders` that holds `npm.cmd`, and these files too. */
function commandFolder(files = {}) {
  const npm = windowsPath(path.join(WINDOWS_NPM, 'bin', 'npm-cli.js'));
  return temporaryDirectory({ 'npm.cmd': `@node "${npm}" %*\r\n`, ...files });
}

module.exports = {
  windowsPath,
  windowsNode,
  executeOnWindows,
  runOnWindows,
  onWindows,
  cliOnWindows,
  commandFolder,
};
