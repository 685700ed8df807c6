'use strict';
const { execFileSync } = require('node:child_process');
const fs = require('node:fs');
const https = require('node:https');
const path = require('node:path');
const { identity, listen, temporaryDirectory } = require('./resources');

/** Serves a repository with one commit over https, under a name that only the test proxies resolve. */
async function startGitServer() {
  const cwd = temporaryDirectory({ 'file.txt': 'content' });
  const git = (...args) =>
    execFileSync('git', ['-c', 'user.name=test', '-c', 'user.email=test@origin.test', ...args], {
      cwd,
      stdio: 'ignore',
    });
  git('init');
  git('add', '.');
  git('commit', '-m', 'Start');
  git('update-server-info');
  const server = https.createServer(identity('origin'), ({ url }, response) =>
    fs.readFile(path.join(cwd, '.git', url.split('?')[0]), (error, bytes) =>
      response.writeHead(error ? 404 : 200).end(bytes),
    ),
  );
  return `https://origin.test:${(await listen(server)).port}/`;
}

module.exports = { startGitServer };
