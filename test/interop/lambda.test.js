'use strict';
const http = require('node:http');
const path = require('node:path');
const { nodePath, packagesPath } = require('../../scripts/interop/install');
const { REGISTER, ROOT, execute } = require('../support/child');
const { startOrigin } = require('../support/origin');
const { startProxy } = require('../support/proxy');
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
      const env = {
        ...{
          HTTP_PROXY: proxy.url,
          HTTPS_PROXY: proxy.url,
          ORIGIN: origin.https,
          NODE_PATH: `${ROOT}/node_modules`,
        },
        ...{
          AWS_LAMBDA_RUNTIME_API: api.address,
          _HANDLER: 'index.handler',
          LAMBDA_TASK_ROOT: temporaryDirectory({ 'index.js': start + HANDLER }),
        },
        ...{
          AWS_LAMBDA_FUNCTION_NAME: 'test',
          AWS_LAMBDA_FUNCTION_VERSION: '1',
          AWS_LAMBDA_FUNCTION_MEMORY_SIZE: '128',
        },
        ...{ AWS_LAMBDA_LOG_GROUP_NAME: 'test', AWS_LAMBDA_LOG_STREAM_NAME: 'test', ...client, ...preload },
      };
      let runtime;
      execute(nodePath('24'), [RUNTIME], { env, onSpawn: (child) => (runtime = child) });
      expect(await api.invoke('first')).toBe('response "first"');

      await api.idle();
      runtime.kill('SIGSTOP');
      await new Promise((resolve) => setTimeout(resolve, 1200));
      // As a firewall forgets a connection: the frozen side is told nothing until it writes.
      for (const socket of proxy.sockets)
        socket
          .unpipe()
          .on('data', () => socket.resetAndDestroy())
          .resume();
      expect(await api.invoke('second', () => runtime.kill('SIGCONT'))).toBe('response "second"');

      expect(origin.seen.map((entry) => [entry.method, proxy.carried(entry)])).toEqual(
        ['PUT', 'POST', 'PUT', 'POST'].map((method) => [method, true]),
      );
      expect(proxy.lines()).toEqual(Array(4).fill(`CONNECT origin.test:${origin.ports.https}`));
    },
  );
});
