'use strict';
const { fork } = require('node:child_process');
const { once } = require('node:events');
const { createRequire } = require('node:module');
const { EMPTY_HOME, QUICK, REGISTER, ROOT, inChild } = require('./child');
const { certificatePath } = require('./resources');

/**
 * One child for all the tests of a file, which spares each a process of its own. Returns a function like
 * `inChild`. Each scenario finds the package started anew with its `env`; one that needs more of a new process, such
 * as flags, gets one. The child must end by itself after the last test, so a leaked socket or timer fails the file.
 */
function residentChild() {
  let child;
  beforeAll(() => {
    const env = { PATH: process.env.PATH, HOME: EMPTY_HOME, NODE_EXTRA_CA_CERTS: certificatePath('ca') };
    child = fork(__filename, { cwd: ROOT, env, execArgv: [...QUICK, '-r', REGISTER] });
    child.ended = once(child, 'exit');
  });
  afterAll(async () => {
    const giveUp = setTimeout(() => child.kill('SIGKILL'), 10_000);
    if (child.connected) child.disconnect();
    expect(await child.ended.finally(() => clearTimeout(giveUp))).toEqual([0, null]);
  });
  return async (scenario, { env = {}, input, ...others } = {}) => {
    const isReadAtStart = (name) => /^(NODE_|SSL_|DEBUG$)/.test(name);
    if (Object.keys(others).length > 0 || Object.keys(env).some(isReadAtStart))
      return inChild(scenario, { env, input, ...others });
    child.send({ code: String(scenario), env, input });
    const died = child.ended.then((how) => [{ error: `The child ended with ${how}` }]);
    const [{ result, error }] = await Promise.race([once(child, 'message'), died]);
    if (error) throw new Error(error);
    return result;
  };
}

function serve() {
  const { tools } = require('./tools');
  const { PATH, HOME, NODE_EXTRA_CA_CERTS } = process.env;
  const restart = (env) => {
    globalThis[Symbol.for('proxywide.running')]?.stopQuietly();
    tools.lookups.length = 0;
    for (const name of Object.keys(process.env)) delete process.env[name];
    Object.assign(process.env, { PATH, HOME, NODE_EXTRA_CA_CERTS, ...env });
    delete require.cache[REGISTER];
    require(REGISTER);
  };
  process.on('message', async ({ code, env, input }) => {
    try {
      restart(env);
      const scenario = new Function('require', `return ${code}`)(createRequire(`${ROOT}/`));
      process.send({ result: await scenario(tools, input) });
    } catch (error) {
      process.send({ error: require('node:util').inspect(error) });
    }
  });
}

if (require.main === module) serve();

module.exports = { residentChild };
