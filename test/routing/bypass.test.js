'use strict';
const { BlockList } = require('node:net');
const fc = require('../support/fast-check');
const { BypassList } = require('../../src/routing/bypass');
const { parseAuthority } = require('../../src/settings/host');

const covers = (list, host, exact) =>
  new BypassList(list, exact).match(parseAuthority(host) ?? { host, port: 443 }) !== undefined;

test.each([
  ['corp.example', ['corp.example', 'a.b.corp.example'], ['mycorp.example', 'corp.example.net']],
  ['.corp.example', ['corp.example', 'a.corp.example'], ['mycorp.example']],
  ['*.corp.example', ['a.corp.example'], ['corp.example', 'mycorp.example']],
  ['*', ['a.example', '10.0.0.1', '2001:db8::1'], []],
  ['a.example,*', ['b.example'], []],
  ['a.example b.example;c.example|d.example', ['a.example', 'b.example', 'c.example', 'd.example'], ['e']],
  [`,,"a.example", 'b.example',`, ['a.example', 'b.example'], ['c.example']],
  ['10.*', ['10.1.2.3', '::ffff:10.1.2.3'], ['110.1.2.3']],
  ['build-*.corp', ['build-7.corp'], ['build.corp']],
  ['<local>', ['intranet'], ['a.example', '2001:db8::1']],
  ['a.example:8443', ['a.example:8443'], ['a.example:443']],
  ['https://a.example/path?q', ['a.example', 'a.example:80'], ['b.example']],
  ['10.0.0.1', ['10.0.0.1', '::ffff:a00:1'], ['10.0.0.10', '110.0.0.1']],
  ['2001:db8::1', ['2001:DB8:0:0::1', '[2001:db8::1]:80'], ['2001:db8::2']],
  ['[2001:db8::1]:80', ['[2001:db8::1]:80'], ['[2001:db8::1]:81']],
  ['::ffff:10.0.0.1', ['10.0.0.1'], ['10.0.0.2']],
  ['10.0.0.0/8', ['10.255.255.255'], ['11.0.0.0', 'ten.example']],
  ['169.254/16', ['169.254.1.1'], ['169.255.0.0']],
  ['2001:db8::/32', ['2001:db8:1::5'], ['2001:db9::']],
  ['::/0', ['2001:db8::1'], ['10.0.0.1']],
  ['10.0.0.5-10.0.1.5', ['10.0.0.5', '10.0.0.200', '10.0.1.5'], ['10.0.0.4', '10.0.1.6']],
  ['CORP.example.', ['corp.EXAMPLE', 'corp.example.'], ['example']],
  ['bücher.example', ['xn--bcher-kva.example', 'BÜCHER.example'], ['bucher.example']],
  ['xn--bcher-kva.example', ['bücher.example'], []],
])('%s', (list, inside, outside) => {
  expect([...inside, ...outside].filter((host) => covers(list, host))).toEqual(inside);
  expect(new BypassList(list).unreadable).toEqual([]);
});

test('an entry that cannot be read is skipped, and shown without its password', () => {
  const list = new BypassList('10.0.0.0/40,a.example:port,ada:hunter2@x,*.,b.example');
  expect(list.unreadable).toEqual(['10.0.0.0/40', 'a.example:port', '***@x', '*.']);
  expect(list.match({ host: 'b.example', port: 1 })).toBe('b.example');
});

test("by global-agent's rules a bare domain is exact", () => {
  expect(['a.example', 'b.a.example'].map((host) => covers('a.example', host, true))).toEqual([true, false]);
});

describe('properties', () => {
  test("CIDR agrees with Node's BlockList", () => {
    const families = [
      ['ipv4', fc.ipV4(), 32],
      ['ipv6', fc.ipV6().filter((address) => !/^[0:]+(ffff|\d+\.)/.test(address)), 128],
    ];
    for (const [family, address, bits] of families) {
      fc.assert(
        fc.property(address, address, fc.nat(bits), fc.nat(4), (network, host, long, short) => {
          for (const length of [long, short]) {
            const reference = new BlockList();
            reference.addSubnet(network, length, family);
            const list = new BypassList(`${network}/${length}`);
            expect(list.match({ host, port: 1 }) !== undefined).toBe(reference.check(host, family));
            expect(list.match({ host: network, port: 1 })).toBeDefined();
          }
        }),
      );
    }
  });

  test('a domain covers its subdomains on a label boundary only, in any case', () => {
    const label = fc.stringMatching(/^[a-w][a-z0-9]{0,8}$/);
    fc.assert(
      fc.property(label, label, label, (sub, name, top) => {
        const domain = `${name}.${top}`;
        expect(covers(domain.toUpperCase(), `${sub}.${domain}.`)).toBe(true);
        expect(covers(domain, `${sub}${domain}`)).toBe(false);
      }),
    );
  });

  test('noise never throws, and never spoils the entry after it', () => {
    fc.assert(
      fc.property(fc.string({ unit: fc.constantFrom(...'*.:/-[]<>%@019af,é"') }), (noise) => {
        expect(covers(`${noise},kept.example`, 'kept.example')).toBe(true);
      }),
    );
  });
});
