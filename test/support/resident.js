'use strict';
const { fork } = require('node:child_process');
const { once } = require('node:events');
const { certificatePath } = require('./resources');

/**
 * One child under the preload for all the tests of a file, which spares each a process of its own. Returns a
 * function like `inChild`, whose `env` holds until the next call. The child must end by itself after the last
 * test, so a leaked socket or timer fails the file.
 */
function residentChild() {
  let child;
  beforeAll(() => {
    const env = { PATH: process.env.PATH, NODE_EXTRA_CA_CERTS: certificatePath('ca') };
    child = fork(__filename, { env, execArgv: ['-r', require('./child').REGISTER] });
    child.ended = once(child, 'exit');
  });
  afterAll(async () => {
    const giveUp = setTimeout(() => child.kill('SIGKILL'), 10_000);
    if (child.connected) child.disconnect();
    expect(await child.ended.finally(() => clearTimeout(giveUp))).toEqual([0, null]);
  });
  return async (scenario, { env = {}, input } = {}) => {
    child.send({ code: String(scenario), env, input });
    const died = child.ended.then((how) => [{ error: `The child ended with ${how}` }]);
    const [{ result, error }] = await Promise.race([once(child, 'message'), died]);
    if (error) throw new Error(error);
    return result;
  };
}

function serve() {
  const { tools } = require('./tools');
  let names = [];
  process.on('message', async ({ code, env, input }) => {
    for (const name of names) delete process.env[name];
    names = Object.keys(env);
    Object.assign(process.env, env);
    try {
      process.send({ result: await new Function('require', `return ${code}`)(require)(tools, input) });
    } catch (error) {
      process.send({ error: require('node:util').inspect(error) });
    }
  });
}

if (require.main === module) serve();

module.exports = { residentChild };
