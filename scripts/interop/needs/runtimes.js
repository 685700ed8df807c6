'use strict';
const { installPackages } = require('../install');

const architecture = { x64: ['x64', 'x64'], arm64: ['aarch64', 'arm64'] }[process.arch];
installPackages('runtimes', {
  bun: `npm:@oven/bun-linux-${architecture[0]}@^1.5`,
  deno: `npm:@deno/linux-${architecture[1]}-glibc@^2.9`,
});
