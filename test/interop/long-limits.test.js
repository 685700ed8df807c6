'use strict';
// The limits that no setting shortens: each with its fault, and with a healthy program that takes as long.
const fs = require('node:fs');
const http = require('node:http');
const { inChild } = require('../support/child');
const { listen, rawServer, temporaryDirectory } = require('../support/resources');

jest.setTimeout(60_000);

const SCRIPT =
  'function FindProxyForURL(url, host) { return isResolvable(host) ? "PROXY found.test:1" : "PROXY lost.test:1" }';

/** Explains a URL while the program stalls for `stallMs`, with a DNS that takes `dnsMs` over the name `slow`. */
function explain(env, input) {
  return inChild(
    async ({ proxywide, stall, sleep }, { stallMs, slow, dnsMs, wpadPort }) => {
      const [dns, net] = [require('node:dns'), require('node:net')];
      const [{ lookup }, { connect }] = [dns, net];
      dns.lookup = (name, options, callback) =>
        setTimeout(lookup, name === slow ? dnsMs : 0, 'localhost', options, callback);
      net.connect = (to) => connect(to.host === 'wpad' ? { ...to, port: wpadPort } : to);
      const explained = proxywide.explain('https://origin.test');
      if (stallMs) await sleep(100).then(() => stall(stallMs));
      return explained.then(
        ({ routes }) => routes[0],
        ({ message }) => message,
      );
    },
    { env, input },
  );
}

function gnome(mode, before = '') {
  const folder = temporaryDirectory({
    gsettings: `#!/bin/sh\n${before}\necho "org.gnome.system.proxy mode '${mode}'"`,
  });
  fs.chmodSync(`${folder}/gsettings`, 0o755);
  return { PROXYWIDE_PROXY: 'system', XDG_CURRENT_DESKTOP: 'GNOME', PATH: `${folder}:${process.env.PATH}` };
}

test("the system's tool, discovery and a script's thread outlast stalls and slow DNS, but not a silent peer", async () => {
  const wpad = await listen(http.createServer((_, response) => setTimeout(() => response.end(SCRIPT), 300)));
  const silent = await rawServer((socket) => socket.resume());
  const outcomes = await Promise.all([
    explain(gnome('auto', 'sleep 0.5'), { stallMs: 11_000, wpadPort: wpad.port }),
    explain(gnome('auto'), { stallMs: 4000, wpadPort: wpad.port }),
    explain(gnome('auto'), { slow: 'wpad', dnsMs: 4000, wpadPort: wpad.port }),
    explain({ PROXYWIDE_PROXY: `pac+data:,${SCRIPT}` }, { slow: 'origin.test', dnsMs: 11_000 }),
    explain(gnome('auto', 'exec sleep 60'), {}),
    explain(gnome('auto'), { wpadPort: silent.port }),
  ]);
  expect(outcomes).toEqual([
    ...Array(4).fill('http://found.test:1'),
    expect.stringContaining('gave no answer in 10000 ms'),
    'direct',
  ]);
});
