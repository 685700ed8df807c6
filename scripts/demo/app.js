'use strict';
// An ordinary program. It knows nothing of proxies.
const { once } = require('node:events');
const http = require('node:http');
const https = require('node:https');

async function main([plain, secure]) {
  const finished = async (request) => once((await once(request, 'response'))[0].resume(), 'end');
  await finished(http.get(`${plain}/http.get`));
  await finished(https.get(`${secure}/https.get`));
  await finished(https.get(`${secure}/own-agent`, { agent: new https.Agent() }));
  await (await fetch(`${plain}/fetch`)).text();
  await (await fetch(`${secure}/fetch`)).text();
}

main(process.argv.slice(2));
