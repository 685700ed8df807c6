'use strict';
const { spawn } = require('node:child_process');
const { mkdirSync } = require('node:fs');
const { tmpdir } = require('node:os');
const path = require('node:path');
const { certificatePath, onClose } = require('./resources');

const ROOT = path.join(__dirname, '..', '..');
const REGISTER = path.join(ROOT, 'register.js');
const CLI = path.join(ROOT, 'dist', 'cli.js');
/** A folder with no `.proxywiderc`, since that of whoever runs the tests must have no part in them. */
const EMPTY_HOME = path.join(tmpdir(), `proxywide-test-home-${process.getuid?.() ?? ''}`);
mkdirSync(EMPTY_HOME, { recursive: true });
/** Optimising undici's WebAssembly parser would be a third of a short-lived child's work. */
const QUICK = ['--liftoff-only'];

let trust = { NODE_EXTRA_CA_CERTS: certificatePath('ca') };

/** For a test file whose children speak no TLS. Reading the certificates is a quarter of Node's start-up. */
function skipTestCa() {
  trust = {};
}

/** Runs a program with only these variables, and resolves when it has ended by itself. */
function execute(command, args, { env, cwd = ROOT, input, onSpawn, detached } = {}) {
  const base = { PATH: process.env.PATH, HOME: EMPTY_HOME, ...trust };
  const child = spawn(command, args, { cwd, detached, env: { ...base, ...env } });
  onClose(() => child.kill('SIGKILL'));
  const output = { stdout: '', stderr: '' };
  for (const name of ['stdout', 'stderr'])
    child[name].setEncoding('utf8').on('data', (text) => (output[name] += text));
  child.stdin.on('error', () => {}).end(input);
  onSpawn?.(child, output);
  return new Promise((resolve, reject) => {
    child.on('error', reject).on('close', (code, signal) => resolve({ ...output, code, signal }));
  });
}

/**
 * Runs `scenario(tools, input)` in a new Node process, under the preload unless `preload` is false. The
 * function travels as text, so it can use nothing from its own file. Resolves to its result and the output.
 * The process must end by itself, so a leaked socket or timer fails the test.
 */
async function runScenario(
  scenario,
  { input, preload = true, node = process.execPath, flags = [], ...options } = {},
) {
  const tools = JSON.stringify(path.join(__dirname, 'tools.js'));
  const code = `require(${tools}).main(${scenario}, ${JSON.stringify(input)})`;
  const args = [...(node === process.execPath ? QUICK : []), ...flags, ...(preload ? ['-r', REGISTER] : [])];
  const ended = await execute(node, [...args, '-e', code], options);
  const [, json] = /^RESULT (.*)$/m.exec(ended.stdout) ?? [];
  if (ended.code !== 0 || json === undefined) {
    throw new Error(
      `The scenario ended with ${ended.signal ?? ended.code}\n${ended.stdout}\n${ended.stderr}`,
    );
  }
  return { ...ended, result: JSON.parse(json).result };
}

const inChild = async (scenario, options) => (await runScenario(scenario, options)).result;
const cli = (args, options) => execute(process.execPath, [CLI, ...args], options);

module.exports = { ROOT, REGISTER, CLI, EMPTY_HOME, QUICK, skipTestCa, execute, runScenario, inChild, cli };
