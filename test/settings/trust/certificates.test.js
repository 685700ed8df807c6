'use strict';
const { X509Certificate } = require('node:crypto');
const fs = require('node:fs');
const path = require('node:path');
const { pathToFileURL } = require('node:url');
const { loadCertificates } = require('../../../src/settings/trust/certificates');
const { certificate, certificatePath, identity, temporaryDirectory } = require('../../support/resources');

const [root, issuing] = ['chain/root', 'chain/issuing'].map(certificate);
const binary = (name) => fs.readFileSync(path.join(path.dirname(certificatePath('chain/root')), name));
const p7b = binary('both.p7b');
const armoured = (label, bytes) =>
  `-----BEGIN ${label}-----\n${bytes.toString('base64')}\n-----END ${label}-----\n`;
const oneLine = (pem) => pem.replaceAll('\n', '\\n');
const marked = (mark, pem = root) => pem.replace(/^(?=.)/gm, mark);

const namesIn = (source) =>
  loadCertificates(source, 'X').map((pem) => new X509Certificate(pem).subject.slice(3));
const saved = (content) => path.join(temporaryDirectory({ 'corp ca.cer': content }), 'corp ca.cer');

test.each([
  ['PEM', root],
  ['a bundle with text around it', `# Root\nsubject=One\n${root}\nBag Attributes\n${root}`],
  ['DER', new X509Certificate(root).raw],
  ['CRLF with a BOM', `\uFEFF${root.replaceAll('\n', '\r\n')}`],
  ['CR', `# Root\r${root.replaceAll('\n', '\r')}`],
  ['UTF-16', Buffer.from(`\uFEFF${root.replaceAll('\n', '\r\n')}`, 'utf16le')],
  ['Base-64 alone', root.replace(/-.*-/g, '')],
  ['indented text', `ca: |\n${marked('  ')}`],
  ['a line of .npmrc', `ca[]="${oneLine(root)}"`],
  ['a trusted certificate', certificate('chain/for-servers')],
])('%s is read', (_, content) => {
  expect(namesIn(saved(content))).toEqual(['root']);
});

test.each([
  ['a .p7b in DER', p7b],
  ['a .p7b in PEM', armoured('PKCS7', p7b)],
  ["a .p7b under a certificate's label, as Windows CAs give it", armoured('CERTIFICATE', p7b)],
  ['a .p7b in Base-64 alone', p7b.toString('base64')],
  [
    'a .p7b of indefinite length',
    Buffer.concat([Buffer.from([0x30, 0x80]), p7b.subarray(4), Buffer.alloc(2)]),
  ],
  ['files joined with no line break', issuing.trim() + root],
  ['a bundle on one line', oneLine(issuing + root)],
  ['a bundle with spaces for line breaks', (issuing + root).replaceAll('\n', ' ')],
  ['a JSON list', JSON.stringify({ ca: [issuing, root] })],
])('%s gives every certificate', (_, content) => {
  expect(namesIn(saved(content))).toEqual(['issuing', 'root']);
});

test.each([
  ...['#', '# ', '  ## ', '; ', '//', '// ', 'REM ', ':: ', '-- ', "' ", '> '].map((mark) => [
    `"${mark}" on each line`,
    marked(mark),
  ]),
  ['# on its first line', `#${root}`],
  ['# on all but its first line', marked('#').slice(1)],
  ['# before a line of .npmrc', `# ca="${oneLine(root)}"\n`],
  ['// before two on one line', `//${oneLine(root + root)}\n`],
  ['/* */', `/*\n${root}*/\n`],
  ['<!-- -->', `<!-- old\n${root}-->\n`],
  ['a rejected use', certificate('chain/rejected')],
  ['trust for mail only', certificate('chain/for-mail')],
])('a certificate with %s is left out', (_, disabled) => {
  expect([namesIn(saved(issuing + disabled)), namesIn(disabled + issuing)]).toEqual([
    ['issuing'],
    ['issuing'],
  ]);
  expect(() => namesIn(saved(disabled))).toThrow(/commented out, or marked/);
});

test('a folder gives the certificates in its own files, but not in those that are set aside', () => {
  const other = certificate('ca');
  const folder = temporaryDirectory({
    'a.CRT': issuing,
    '0a1b2c3d.0': root,
    'b.p7b': p7b,
    README: 'Ask IT',
    'key.pem': identity('client').key,
    'off.pem': marked('#', other),
    'old.pem.disabled': other,
    '.hidden.pem': other,
    'blocklist/bad.pem': other,
  });
  for (const source of [folder, String(pathToFileURL(folder))])
    expect(namesIn(source).sort()).toEqual(['issuing', 'root']);
});

test.each([
  ['a .pfx file', () => saved(binary('root.pfx')), /\.pfx file; export/],
  ['a key', () => saved(identity('client').key), /no certificate/],
  ['a .p7b that is cut short', () => saved(p7b.subarray(0, 500)), /damaged/],
  ['an empty folder', () => temporaryDirectory(), /folder .* holds no certificate/],
  [
    'a folder with a damaged file',
    () => temporaryDirectory({ 'a.pem': root, 'b.pem': root.slice(0, 200) }),
    /b\.pem holds a damaged/,
  ],
])('%s is refused with the cause', (_, source, words) => {
  expect(() => namesIn(source())).toThrow(words);
});
