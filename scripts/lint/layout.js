'use strict';
// ESLint rules for the layout of src/. Stock rules see neither a `require` inside a function nor `typeof import()`.
const fs = require('node:fs');
const path = require('node:path');
const { preProcessFile } = require('typescript');
const LAYERS = require('../layers');

const SOURCE = path.join(__dirname, '..', '..', 'src');

/** The names that Node documents for whoever implements a stream. Any other with an underscore is private. */
const STREAM_METHODS = /^(_read|_write|_writev|_final|_destroy|_construct|_transform|_flush|__proto__)$/;
const PRIVATE_NAMES =
  /^(_[a-z]\w*|__MSW\w*|agentRemove|secureConnecting|addRequest|createSocket|moduleLoadList|envPairs|addCACert|getOwnPropertySymbols|prepareStackTrace)$/;
const PRIVATE_TEXT =
  /^(undici[:./]|node:internal|_[a-z]+[A-Z]\w*$|_handle$|k[A-Z]\w+$|__MSW|agentRemove$|secureConnecting$|addRequest$|moduleLoadList$)/;

const layerOf = (file) => path.relative(SOURCE, file).split(path.sep)[0];
const shown = (file) => path.relative(SOURCE, file);

/** The source files that a text imports in any way, each with the offset of its name. */
function importsIn(file, text) {
  return preProcessFile(text, true, true)
    .importedFiles.filter(({ fileName }) => fileName.startsWith('.'))
    .map(({ fileName, pos }) => ({ target: `${path.resolve(path.dirname(file), fileName)}.ts`, pos }));
}

const onDisk = new Map();

function importsOf(file) {
  if (!onDisk.has(file))
    onDisk.set(file, fs.existsSync(file) ? importsIn(file, fs.readFileSync(file, 'utf8')) : []);
  return onDisk.get(file);
}

/** The files by which `from` leads to `to`, if it does. */
function wayTo(to, from, seen = new Set()) {
  if (from === to) return [to];
  if (seen.has(from)) return undefined;
  seen.add(from);
  for (const { target } of importsOf(from)) {
    const way = wayTo(to, target, seen);
    if (way) return [from, ...way];
  }
  return undefined;
}

/** A rule that reports what `check(file, target)` says of each import. */
const importRule = (check) => ({
  create: ({ filename, sourceCode, report }) => ({
    Program() {
      for (const { target, pos } of importsIn(filename, sourceCode.text)) {
        const message = check(filename, target);
        if (message) report({ loc: sourceCode.getLocFromIndex(pos), message });
      }
    },
  }),
});

function checkOrder(file, target) {
  const [own, other] = [layerOf(file), layerOf(target)];
  if (!LAYERS.includes(own)) return `${own} has no place in the layout.`;
  if (LAYERS.indexOf(other) < LAYERS.indexOf(own))
    return `${own} may not import from ${other}, which is above it.`;
  if (shown(target) === path.join('internals', 'symbols.ts') && own !== 'internals')
    return 'Give the private symbol an accessor in internals/.';
  return undefined;
}

function checkCycle(file, target) {
  const way = wayTo(file, target);
  return way && `This import makes a cycle: ${[file, ...way].map(shown).join(' > ')}`;
}

const noPrivateParts = {
  create({ filename, report }) {
    if (layerOf(filename) === 'internals') return {};
    const complain = (node, name) =>
      report({ node, message: `${name} is a private part. Use it through internals/.` });
    const checkName = (node) => {
      if (node.type === 'Identifier' && PRIVATE_NAMES.test(node.name) && !STREAM_METHODS.test(node.name))
        complain(node, node.name);
    };
    return {
      'MemberExpression[computed=false]': ({ object, property }) =>
        object.name === 'dgram' || checkName(property),
      ':matches(Property, MethodDefinition, TSPropertySignature, TSMethodSignature)[computed=false]': ({
        key,
      }) => checkName(key),
      'MemberExpression[object.name="process"][property.name="binding"]': (node) =>
        complain(node, 'process.binding'),
      Literal: (node) =>
        typeof node.value === 'string' && PRIVATE_TEXT.test(node.value) && complain(node, node.value),
    };
  },
};

module.exports = {
  rules: {
    'import-order': importRule(checkOrder),
    'no-cycle': importRule(checkCycle),
    'no-private-parts': noPrivateParts,
  },
};
