'use strict';
const fs = require('node:fs');
const http = require('node:http');
const path = require('node:path');
const { buildSync } = require('esbuild');
const { nodePath, packagesPath } = require('../../scripts/interop/install');
const { REGISTER, ROOT, execute } = require('../support/child');
const { startOrigin } = require('../support/origin');
const { basic, startProxy } = require('../support/proxy');
const { listen, temporaryDirectory, until } = require('../support/resources');

const RUNTIME = path.join(packagesPath('lambda'), 'node_modules/aws-lambda-ric/index.mjs');

const HANDLER = `
const { S3Client, PutObjectCommand } = require('@aws-sdk/client-s3');
const credentials = { accessKeyId: 'id', secretAccessKey: 'secret' };
const s3 = new S3Client({ endpoint: process.env.ORIGIN, region: 'local', forcePathStyle: true, credentials, maxAttempts: 1 });
exports.handler = async ({ key }) => {
  await s3.send(new PutObjectCommand({ Bucket: 'bucket', Key: key, Body: 'once' }));
  await (await fetch(process.env.ORIGIN + '/' + key, { method: 'POST', body: 'once' })).text();
  return key;
};`;

/** Lambda's runtime API. `invoke()` resolves to the path and body that the runtime posts back. */
async function startRuntimeApi() {
  const [polls, posts] = [[], []];
  const server = await listen(
    http.createServer(async (request, response) => {
      if (request.method === 'GET') return polls.push(response);
      posts.push(`${path.basename(request.url)} ${Buffer.concat(await request.toArray())}`);
      return response.writeHead(202).end();
    }),
  );
  const idle = () => until(() => polls.length > 0, 20_000);
  const invoke = async (key, afterSending) => {
    await idle();
    const headers = {
      'content-type': 'application/json',
      'lambda-runtime-aws-request-id': key,
      'lambda-runtime-deadline-ms': Date.now() + 20_000,
      'lambda-runtime-invoked-function-arn': 'arn:test',
    };
    polls.shift().writeHead(200, headers).end(JSON.stringify({ key }), afterSending);
    await until(() => posts.length > 0);
    return posts.shift();
  };
  return { address: server.address, idle, invoke };
}

/** Starts Lambda's runtime on the handler in `index.js`, and returns its process with its `output`. */
function startRuntime(api, folder, variables) {
  const env = {
    AWS_EC2_METADATA_DISABLED: 'true',
    AWS_LAMBDA_RUNTIME_API: api.address,
    _HANDLER: 'index.handler',
    LAMBDA_TASK_ROOT: folder,
    AWS_LAMBDA_FUNCTION_NAME: 'test',
    AWS_LAMBDA_FUNCTION_VERSION: '1',
    AWS_LAMBDA_FUNCTION_MEMORY_SIZE: '128',
    AWS_LAMBDA_LOG_GROUP_NAME: 'test',
    AWS_LAMBDA_LOG_STREAM_NAME: 'test',
    ...variables,
  };
  let runtime;
  execute(nodePath('24'), [RUNTIME], {
    env,
    // The kernel hangs up on a process group that loses its parent while one of its members is stopped.
    detached: true,
    onSpawn: (child, output) => (runtime = Object.assign(child, { output })),
  });
  return runtime;
}

// Each test has up to five freezes, and a freeze counts only after 4 s.
jest.setTimeout(60_000);

/** Stops the runtime for a while, during which a firewall forgets its connections and tells it nothing until it writes. */
async function freeze(runtime, api, proxy) {
  await api.idle();
  runtime.kill('SIGSTOP');
  await new Promise((resolve) => setTimeout(resolve, 4500));
  for (const socket of proxy.sockets)
    socket
      .unpipe()
      .on('data', () => socket.resetAndDestroy())
      .resume();
}

const CACHING = `let login;
  const auth = async ({ rejected }) => (login = (!rejected && login) || (await fs.promises.readFile('secret', 'utf8')));`;

test.each([
  ['a function that caches', 'https', `${CACHING} bootstrap({ auth })`],
  ['a function that caches', 'http', `${CACHING} bootstrap({ auth })`],
  ['a file', 'https', "bootstrap({ authFile: 'secret' })"],
])(
  'a bundled handler whose login from %s rotates during each freeze loses no %s request',
  async (_, scheme, start) => {
    const folder = temporaryDirectory({ secret: 'ada:0' });
    const refusal = { status: 407, headers: { 'proxy-authenticate': 'Basic realm="test"' } };
    const check = ({ headers }) =>
      headers['proxy-authorization'] === basic(fs.readFileSync(`${folder}/secret`)) ? undefined : refusal;
    const [origin, proxy, api] = [await startOrigin(), await startProxy({ check }), await startRuntimeApi()];
    const contents = `const fs = require('node:fs'), { bootstrap } = require('./dist/lite.js');
    ${start.replace("'secret'", JSON.stringify(`${folder}/secret`))}; ${HANDLER}`;
    buildSync({
      stdin: { contents, resolveDir: ROOT },
      bundle: true,
      platform: 'node',
      outfile: `${folder}/index.js`,
    });
    const runtime = startRuntime(api, folder, { PROXYWIDE_PROXY: proxy.url, ORIGIN: origin[scheme] });

    for (const call of ['1', '2', '3', '4', '5']) {
      // With no answer, the failure shows how far the call came.
      const answer = await api
        .invoke(call, () => runtime.kill('SIGCONT'))
        .catch(() => ({
          ended: runtime.exitCode ?? runtime.signalCode,
          output: runtime.output,
          proxied: proxy.lines(),
          served: origin.seen.length,
        }));
      expect(answer).toBe(`response "${call}"`);
      await freeze(runtime, api, proxy);
      fs.writeFileSync(`${folder}/secret`, `ada:${call}`);
    }
    expect(origin.seen.map(proxy.carried)).toEqual(Array(10).fill(true));
  },
);

describe.each([
  ['its native client', {}],
  ["its client on Node's http", { AWS_LAMBDA_NODEJS_USE_ALTERNATIVE_CLIENT_1: 'true' }],
])('under aws-lambda-ric with %s', (_, client) => {
  test.each([
    ['bootstrap()', `require(${JSON.stringify(ROOT)}).bootstrap();`, {}],
    ['NODE_OPTIONS', '', { NODE_OPTIONS: `-r "${REGISTER}"` }],
  ])(
    "and %s, the runtime's calls go direct, the SDK's are proxied, and a freeze loses nothing",
    async (_, start, preload) => {
      const [origin, proxy, api] = [await startOrigin(), await startProxy(), await startRuntimeApi()];
      const runtime = startRuntime(api, temporaryDirectory({ 'index.js': start + HANDLER }), {
        HTTP_PROXY: proxy.url,
        HTTPS_PROXY: proxy.url,
        ORIGIN: origin.https,
        NODE_PATH: `${ROOT}/node_modules`,
        ...client,
        ...preload,
      });
      expect(await api.invoke('first')).toBe('response "first"');
      await freeze(runtime, api, proxy);
      expect(await api.invoke('second', () => runtime.kill('SIGCONT'))).toBe('response "second"');

      expect(origin.seen.map((entry) => [entry.method, proxy.carried(entry)])).toEqual(
        ['PUT', 'POST', 'PUT', 'POST'].map((method) => [method, true]),
      );
      expect(proxy.lines()).toEqual(Array(4).fill(`CONNECT origin.test:${origin.ports.https}`));
    },
  );
});
