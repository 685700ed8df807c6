'use strict';
// The program that interfaces.js measures. It prints the time and CPU of its work, and fails on a wrong route.
const { spawnSync } = require('node:child_process');
const { once } = require('node:events');
const { setTimeout } = require('node:timers/promises');

const job = JSON.parse(process.argv[2]);
const { url, proxy, peers, headers } = job;
const { protocol, hostname: host, port } = new URL(url);
const body = job.upload && Buffer.alloc(job.upload);
const ours = () => require('../..');
const peer = (name) => require(require.resolve(name, { paths: [peers, __dirname] }));
const client = () => require(protocol.slice(0, -1));

function requestsBy(agent) {
  return async () => {
    const request = client().request(url, { agent, headers, method: body ? 'POST' : 'GET' });
    const [response] = await once(request.end(body), 'response');
    await once(response.resume(), 'end');
    return response.headers['x-from'];
  };
}

function fetchesBy(dispatcher) {
  return async () => {
    const response = await peer('undici').fetch(url, { dispatcher });
    await response.arrayBuffer();
    return response.headers.get('x-from');
  };
}

/** The TCP origin greets each connection with the address that it came from. */
async function greetingOn(socket) {
  const [greeting] = await once(socket.resume(), 'data');
  socket.destroy();
  return String(greeting);
}

/** Opens a tunnel through the relay of `run`, and keeps it open. */
async function tunnel(logsIn) {
  const { hostname, port: relayPort, username, password } = new URL(process.env.https_proxy);
  const login = logsIn ? `Proxy-Authorization: Basic ${btoa(`${username}:${password}`)}\r\n` : '';
  const socket = require('node:net').connect(relayPort, hostname);
  socket.write(`CONNECT ${host}:${port} HTTP/1.1\r\nHost: ${host}:${port}\r\n${login}\r\n`);
  let text = '';
  while (!/\r\n\r\n./.test(text)) text += (await once(socket, 'data'))[0];
  return text.split('\r\n\r\n')[1];
}

/** Node's own agent, through a relay in this process, so that the relay's CPU is counted. */
const viaRelay = (relay) =>
  requestsBy(new (client().Agent)({ keepAlive: true, proxyEnv: { http_proxy: relay, https_proxy: relay } }));

/** Each gives a function that does one piece of work, and returns the address that the origin saw. */
const WAYS = {
  global: () => requestsBy(undefined),
  createAgent: () => requestsBy(ours().createAgent({ proxy, keepAlive: true })),
  proxyEnv: () => viaRelay(proxy),
  proxyAgent: () =>
    requestsBy(new (peer('proxy-agent').ProxyAgent)({ keepAlive: true, getProxyForUrl: () => proxy })),
  createDispatcher: () => fetchesBy(ours().createDispatcher({ proxy })),
  undici: () => fetchesBy(new (peer('undici').ProxyAgent)(proxy)),
  connect: () => async () => greetingOn(await ours().connect({ host, port: Number(port), proxy })),
  socks() {
    const server = { host: '127.0.0.1', port: Number(new URL(proxy).port), type: 5 };
    const options = { proxy: server, command: 'connect', destination: { host, port: Number(port) } };
    const { SocksClient } = peer('socks');
    return async () => greetingOn((await SocksClient.createConnection(options)).socket);
  },
  createRelay: async () => viaRelay((await ours().createRelay({ proxy }).listen(0)).url),
  async proxyChain() {
    const prepareRequestFunction = () => ({ upstreamProxyUrl: proxy });
    const server = new (peer('proxy-chain').Server)({ host: '127.0.0.1', port: 0, prepareRequestFunction });
    await server.listen();
    return viaRelay(`http://127.0.0.1:${server.port}`);
  },
  tunnel: () => () => tunnel(false),
  tunnelWithLogin: () => () => tunnel(true),
  spawnSync: () => () => spawnSync('true').status === 0 && job.from,
};

async function repeat(work, count) {
  const worker = async () => {
    while (count-- > 0) if ((await work()) !== job.from) throw new Error('wrong route');
  };
  await Promise.all(Array.from({ length: job.atOnce ?? 1 }, worker));
}

async function main() {
  const work = await WAYS[job.way]();
  await repeat(work, job.warmUp ?? 0);
  if (job.rest) await setTimeout(job.rest);
  const [started, before] = [performance.now(), process.cpuUsage()];
  await repeat(work, job.count);
  const { user, system } = process.cpuUsage(before);
  return { ms: performance.now() - started, cpu: (user + system) / 1000 };
}

main().then(
  (figures) => process.stdout.write(JSON.stringify(figures), () => process.exit()),
  (error) => process.stdout.write((error.cause ?? error).code ?? error.message, () => process.exit(1)),
);
