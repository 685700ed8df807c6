'use strict';
// The PAC engine runs in a worker thread, and a worker cannot load a file that a user's bundler has merged
// into another. So the engine, with QuickJS, is built first and enters dist/ as one string. That is compressed,
// since every process reads it at start-up.
const fs = require('node:fs');
const { brotliCompressSync, constants } = require('node:zlib');
const esbuild = require('esbuild');

const QUICKJS = '@jitl/quickjs-singlefile-cjs-release-sync';

const QUICKLY = { params: { [constants.BROTLI_PARAM_QUALITY]: 9 } };

async function bundleEngine(root) {
  const { outputFiles } = await esbuild.build({
    entryPoints: ['src/routing/pac/engine/main.ts'],
    absWorkingDir: root,
    bundle: true,
    write: false,
    format: 'iife',
    globalName: 'engine',
    platform: 'node',
    target: 'node20.18',
    charset: 'utf8',
    minifyWhitespace: true,
    // Emscripten's glue asks for `fs` if it sees a process. The engine has no `require`.
    define: { 'globalThis.process': 'undefined' },
  });
  return outputFiles[0].text;
}

function licence(root) {
  const manifest = require.resolve(`${QUICKJS}/package.json`, { paths: [root] });
  const text = fs.readFileSync(manifest.replace(/package\.json$/, 'LICENSE'), 'utf8');
  return `/*! Includes ${QUICKJS} and quickjs-emscripten-core ${require(manifest).version}.\n\n${text}*/`;
}

/** An esbuild plugin that fills in src/routing/pac/engine-source.ts. */
function inlinePacEngine(root) {
  const setup = (build) =>
    build.onLoad({ filter: /pac[\\/]engine-source\.ts$/, namespace: 'file' }, async () => ({
      contents: `${licence(root)}
        export function packedEngine() { return '${brotliCompressSync(await bundleEngine(root), QUICKLY).toString('base64')}'; }`,
    }));
  return { name: 'pac-engine', setup };
}

module.exports = { inlinePacEngine };
