'use strict';
const { startDaemon } = require('../../test/support/daemon');
const { closedPort, identity } = require('../../test/support/resources');

/** nginx. Each response names the address that its request came from, which tells the route. */
async function startNginx() {
  const plain = await closedPort();
  const { port } = await startDaemon((secure, directory) => ({
    command: ['nginx', '-p', directory, '-c', 'nginx.conf', '-e', 'stderr'],
    files: {
      ...identity('origin'),
      large: Buffer.alloc(32 * 2 ** 20, 'x'),
      'nginx.conf': `
        daemon off; master_process off; pid nginx.pid; events { worker_connections 2000; }
        http {
          access_log off; keepalive_requests 10000000;
          ${['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map((kind) => `${kind}_temp_path .;`).join(' ')}
          server {
            listen 127.0.0.1:${plain}; listen 127.0.0.1:${secure} ssl;
            ssl_certificate cert; ssl_certificate_key key; ssl_protocols TLSv1.3;
            add_header x-from $remote_addr; root .;
            location = / { return 200 'ok'; }
          }
        }`,
    },
  }));
  return { http: `http://localhost:${plain}/`, https: `https://localhost:${port}/` };
}

module.exports = { startNginx };
