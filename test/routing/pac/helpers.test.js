'use strict';
const vm = require('node:vm');
const fc = require('../../support/fast-check');
const { HELPERS } = require('../../../src/routing/pac/engine/helpers');
const { inChild, skipTestCa } = require('../../support/child');
const { explainAll, inline, saved, script } = require('./support');

skipTestCa();

/** The expressions that do not hold in a script, each with the value or error that it gave instead. */
async function failing(truths, { before = '', env } = {}) {
  const body = `
    var wrong = ${JSON.stringify(truths)}.flatMap(function (truth) {
      try { var value = (0, eval)(truth) } catch (error) { value = error }
      return value === true ? [] : [truth + ' gave ' + value];
    });
    if (wrong.length > 0) throw wrong.length + ' wrong, first ' + wrong[0];
    return 'DIRECT'`;
  const [result] = await explainAll([[saved(`${before}\n${script(body)}`)]], { env });
  return result === 'direct' ? [] : [result];
}

const THROWS = 'function throws(run) { try { run() } catch (error) { return true } return false }';

test('the host and address helpers answer as in Chromium', async () => {
  const truths = [
    "isPlainHostName('www') && !isPlainHostName('www.corp') && !isPlainHostName('::1') && !isPlainHostName('7')",
    "isPlainHostName('www:80') && isPlainHostName('[::1]') && throws(() => isPlainHostName(null))",
    "dnsDomainIs('www.corp', '.corp') && dnsDomainIs('mycorp', 'corp') && !dnsDomainIs('www', '.corp')",
    "throws(() => dnsDomainIs(null, '.corp')) && !dnsDomainIs(7, '7')",
    "localHostOrDomainIs('www', 'www.corp') && !localHostOrDomainIs('www.other', 'www.corp')",
    "dnsDomainLevels('a.b.c') === 2 && convert_addr('104.16.41.2') === 1745889538",
    "convert_addr('10.1') === 0x0a010000 && convert_addr('0.0.256.1') === 1 && convert_addr('255.0.0.0') < 0",
    "shExpMatch('http://a/b/c', '*/b/*') && shExpMatch('ab', 'a?') && !shExpMatch('axb', 'a.b') && !shExpMatch('a', 'a*a')",
    "shExpMatch('w.b.test', '*.(a|b).test') && shExpMatch('h7', 'h[0-9]') && shExpMatch('h77', 'h\\\\d{2}')",
    "shExpMatch('abc', 'a|b*') && shExpMatch('aa', 'a+') && !shExpMatch('a+', 'a+') && throws(() => shExpMatch('a', '('))",
    "shExpMatch(null, 'null') && shExpMatch('constructor', 'constructor') && throws(() => shExpMatch('a', null))",
    "dnsResolve('localhost') === '127.0.0.1' && dnsResolve('no.test') === null && dnsResolve('127.1') === '127.0.0.1'",
    "dnsResolve(['localhost']) === null && dnsResolve('') === null && dnsResolve('::1') === null",
    "isResolvable('localhost') && !isResolvable('no.test') && isResolvableEx('::1') && dnsResolveEx('no.test') === ''",
    "isValidIpAddress('10.0.0.255') && isValidIpAddress('010.0.0.1') && !isValidIpAddress('10.0.0.256')",
    "!isValidIpAddress('::1') && !isValidIpAddress('10.1') && !isValidIpAddress(null)",
    "isInNet('10.1.2.3', '10.0.0.0', '255.0.0.0') && isInNet('localhost', '127.0.0.0', '255.0.0.0')",
    "isInNet('10.9.2.3', '10.0.2.0', '255.0.255.0') && !isInNet('no.test', '0.0.0.0', '0.0.0.0')",
    "!isInNet('10.1.2.3', '10.0.256.0', '255.255.0.0') && !isInNet('10.1.2.3', '10.0.0.0', '256.0.0.0')",
    "!isInNet('10.1.2.999', '10.0.0.0', '255.0.0.0') && !isInNet(null, '0.0.0.0', '0.0.0.0') && !isInNet('10.0.0.1', '10.0.0.0/8')",
    "isInNetEx('2001:db8::1', '2001:db8::/32') && isInNetEx('10.1.0.1', '10.1.9.9/16') && !isInNetEx('10.0.0.1', '10.1.0.0/16')",
    "isInNetEx('::ffff:10.0.0.1', '10.0.0.0/8') && isInNetEx('10.0.0.1', '::ffff:10.0.0.0/104') && isInNetEx('10.0.0.1', '::/8')",
    "isInNetEx('10.0.0.1', '10.0.0.1') === false && isInNetEx('10.0.0.1', '10.0.0.0/33') === false",
    "isInNetEx('localhost', '127.0.0.0/8') === false && isInNetEx('::1 ', '::1/128') === false && isInNetEx('::1') === null",
    "sortIpAddressList(';10.0.0.2;\\t::2; 10.0.0.1;0::1;::1;') === '0::1;::1;::2;10.0.0.1;10.0.0.2'",
    "sortIpAddressList(' ; ') === false && sortIpAddressList('::1;a') === false && sortIpAddressList() === null",
    "getClientVersion() === '1.0' && alert('x') === undefined && console.log('x') === undefined",
    "typeof process + typeof require + typeof __host === 'undefinedundefinedundefined'",
    "this.constructor.constructor('return typeof process')() === 'undefined'",
  ];
  // Scripts for old engines bring their own versions of what those lacked.
  const before = `${THROWS}; String.prototype.endsWith = String.prototype.startsWith = String.prototype.includes = Map = null`;
  expect(await failing(truths, { before })).toEqual([]);
});

test('the statics of RegExp are as in V8', async () => {
  const names = ['$1', '$2', '$9', 'lastMatch', '$&', 'lastParen', 'leftContext', "$'", '$`', 'input'];
  const matches = [
    "/(w+)\\.(x)?/.test('awww.b')",
    "/(b)(c)/.exec('abcd').shift()",
    "'a1b2'.replace(/[a-z](\\d)/g, '')",
    "'a1b2'.match(/(b)/); /no/.test('')",
    "'a1b2'.match(/(\\d)/g)",
    "'a-b'.search(/(-)/)",
    "shExpMatch('paris.corp', '(*).corp')",
  ];
  const truths = matches.map((match) => {
    const code = `${match}; JSON.stringify(${JSON.stringify(names)}.map((name) => RegExp[name]))`;
    const inV8 = vm.runInNewContext(`var shExpMatch = (text) => /^(.*)\\.corp$/.test(text); ${code}`);
    return `${code} === ${JSON.stringify(inV8)}`;
  });
  expect(await failing(truths)).toEqual([]);
});

test("shExpMatch's short cuts agree with the regular expression that the pattern stands for", () => {
  const context = vm.createContext({ __host: () => '' });
  vm.runInContext(HELPERS, context);
  const of = (letters) => fc.string({ unit: fc.constantFrom(...letters), maxLength: 5 });
  fc.assert(
    fc.property(of('ab.'), of('ab.**?|'), (text, pattern) => {
      const source = pattern.replace(/[.*?]/g, (sign) => ({ '.': '\\.', '*': '.*', '?': '.' })[sign]);
      expect(context.shExpMatch(text, pattern)).toBe(new RegExp(`^${source}$`).test(text));
    }),
    { numRuns: 2000 },
  );
});

test('the date and time ranges answer as in Chromium, in local time and in GMT', async () => {
  // Sunday 2 March 2025, 01:30:20 in Tokyo, where it is Saturday 16:30:20 in GMT.
  const before = `${THROWS}; Date = class extends Date {
    constructor(...parts) { super(...(parts.length ? parts : [Date.UTC(2025, 2, 1, 16, 30, 20)])) }
  }`;
  const truths = [
    "weekdayRange('SUN') && weekdayRange('SAT', 'GMT') && weekdayRange('FRI', 'MON') && !weekdayRange('MON', 'SAT')",
    "weekdayRange('MON', 'SAT', 'GMT') && !weekdayRange('sun') && !weekdayRange() && !weekdayRange('FRI', 'SAT', 'SUN')",
    "timeRange(1) && timeRange('1') && timeRange(16, 'GMT') && timeRange(0, 1) && !timeRange(2, 23) && !timeRange()",
    '!timeRange(22, 6) && timeRange(22, 0, 6, 0) && timeRange(1, 30, 1, 30) && !timeRange(1, 31, 2, 0)',
    'timeRange(1, 30, 20, 1, 30, 20) && !timeRange(1, 30, 21, 1, 31, 0) && throws(() => timeRange(1, 2, 3))',
    "dateRange(2) && dateRange(1, 'GMT') && dateRange('MAR') && dateRange('2025') && !dateRange('mar') && !dateRange()",
    "dateRange(2, 9) && !dateRange(2, 9, 'GMT') && dateRange(28, 2) && !dateRange(3, 31)",
    "dateRange('NOV', 'MAR') && !dateRange('APR', 'JAN') && dateRange(2024, 2025) && !dateRange(2026, 2027)",
    "dateRange(1, 'JAN', 2, 'MAR') && !dateRange(3, 'MAR', 1, 'APR') && dateRange('DEC', 2024, 'MAR', 2025)",
    "dateRange(1, 'JAN', 2025, 2, 'MAR', 2025) && !dateRange(1, 'JAN', 2025, 1, 'MAR', 2025)",
    // The oddities: February's end is 3 March, a range of years wraps, and one date is half of a range.
    "dateRange('JAN', 'FEB') && dateRange(2030, 2025) && dateRange(1, 'JUL') && dateRange(1, 'JUN', 2025)",
  ];
  expect(await failing(truths, { before, env: { TZ: 'Asia/Tokyo' } })).toEqual([]);
});

test('myIpAddress() goes by the route out, then the host name, then the routes to private networks', async () => {
  const machines = [
    {
      routes: { '8.8.8.8': '10.2.0.5', '2001:4860:4860::8888': 'fd00::5', '10.0.0.0': '10.9.0.1' },
      named: ['10.3.0.1'],
    },
    { routes: { '2001:4860:4860::8888': 'fd00::5' }, named: ['10.3.0.1'] },
    { routes: { '10.0.0.0': '10.9.0.1' }, named: ['127.0.1.1', 'fd00::3', '10.3.0.1'] },
    { routes: { '8.8.8.8': '169.254.0.9', '192.168.0.0': '192.168.0.7' }, named: ['127.0.1.1'] },
    { routes: { '8.8.8.8': '169.254.0.9' }, named: [] },
    { routes: {}, named: ['127.0.1.1'] },
    { isBarred: true },
  ];
  const scenario = async ({ proxywide }, { machines, setting }) => {
    const [dgram, dns, os] = ['dgram', 'dns', 'os'].map((name) => require(`node:${name}`));
    const results = [];
    for (const { routes, named, isBarred } of machines) {
      // A stand-in that has no way to send.
      dgram.createSocket = () => {
        if (isBarred) throw Object.assign(new Error(), { code: 'ERR_ACCESS_DENIED' });
        const socket = new (require('node:events'))();
        const emit = (...event) => (process.nextTick(() => socket.emit(...event)), socket);
        Object.assign(socket, { unref: () => socket, close() {}, bind: () => emit('listening') });
        socket.connect = (_, to) => {
          socket.address = () => ({ address: routes[to] });
          if (routes[to]) emit('connect');
          else emit('error', Object.assign(new Error(), { code: 'ENETUNREACH' }));
        };
        return socket;
      };
      dns.lookup = (name, _, done) =>
        done(null, name === os.hostname() ? named.map((address) => ({ address })) : []);
      os.networkInterfaces = () => ({ lo: [{ address: '127.0.0.1' }], eth0: [{ address: '10.7.0.1' }] });
      process.env.PROXYWIDE_PROXY = `${setting}//${results.length}`;
      results.push(
        await proxywide.explain('http://a.test').catch(({ message }) => /"(.*)"/.exec(message)[1]),
      );
    }
    return results;
  };
  const setting = inline(script("throw myIpAddress() + ' ' + myIpAddressEx()"));
  expect(await inChild(scenario, { input: { machines, setting }, preload: false })).toEqual([
    '10.2.0.5 10.2.0.5;fd00::5',
    'fd00::5 fd00::5',
    '10.3.0.1 fd00::3;10.3.0.1',
    '192.168.0.7 192.168.0.7',
    '169.254.0.9 169.254.0.9',
    '127.0.0.1 ',
    '10.7.0.1 10.7.0.1',
  ]);
});
