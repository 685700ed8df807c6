'use strict';
const { execute, inChild, runScenario } = require('../support/child');
const { startOrigin } = require('../support/origin');
const { startProxy } = require('../support/proxy');
const { temporaryDirectory } = require('../support/resources');

/** Stores settings with the real gsettings, and returns the variables under which they are read. */
async function gnome(settings) {
  const env = { HOME: temporaryDirectory(), GSETTINGS_BACKEND: 'keyfile', PROXYWIDE_PROXY: 'system' };
  for (const [name, value] of Object.entries(settings)) {
    const [, schema, key] = /^(.*)\.(.*)$/.exec(`org.gnome.system.proxy.${name}`);
    expect(await execute('gsettings', ['set', schema, key, String(value)], { env })).toMatchObject({
      code: 0,
    });
  }
  return env;
}

const routesOf = (urls, env) =>
  inChild(
    ({ proxywide }, urls) => Promise.all(urls.map(async (url) => (await proxywide.explain(url)).routes[0])),
    { env, input: urls },
  );

test('manual settings route requests, with their login and exceptions', async () => {
  const [origin, proxy] = [await startOrigin(), await startProxy({ login: "ada:it's" })];
  const env = await gnome({
    mode: 'manual',
    'ignore-hosts': "['*.corp.test', '10.0.0.0/8']",
    ...{
      'http.host': '127.0.0.1',
      'http.port': proxy.port,
      'https.host': '127.0.0.1',
      'https.port': proxy.port,
    },
    ...{
      'http.use-authentication': true,
      'http.authentication-user': 'ada',
      'http.authentication-password': "it's",
    },
  });
  await inChild(({ http, fetch }, urls) => Promise.all([http(urls.http), fetch(urls.https)]), {
    env,
    input: origin.urls,
  });
  expect(origin.seen.map(proxy.carried)).toEqual([true, true]);
  expect(await routesOf(['https://a.corp.test', 'http://10.1.2.3'], env)).toEqual(['direct', 'direct']);
});

test('automatic settings follow their script', async () => {
  const directory = temporaryDirectory({
    'a.pac': 'function FindProxyForURL() { return "PROXY pac.test:1" }',
  });
  const env = await gnome({ mode: 'auto', 'autoconfig-url': `file://${directory}/a.pac` });
  expect(await routesOf(['https://a.test'], env)).toEqual(['http://pac.test:1']);
});

test('no proxy in the settings means direct', async () => {
  expect(
    await routesOf(
      ['https://a.test'],
      await gnome({ mode: 'none', 'https.host': 'old.test', 'https.port': 1 }),
    ),
  ).toEqual(['direct']);
});

test('a variable that the empty settings overrule is named in a warning', async () => {
  const env = { ...(await gnome({ mode: 'none' })), HTTPS_PROXY: 'proxy.test:1' };
  const { stderr } = await runScenario(({ proxywide }) => proxywide.explain('https://a.test'), { env });
  expect(stderr).toContain('To use HTTPS_PROXY, unset PROXYWIDE_PROXY');
});
