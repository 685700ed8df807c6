/**
 * The Netscape helper functions and Microsoft's `Ex` ones, as source text for the sandbox. They reach
 * the outside through `__host(name, a, b)` alone, which takes and returns strings.
 */
export const HELPERS = String.raw`
(function (global, host) {
  var IPV4 = /^\d{1,3}(\.\d{1,3}){3}$/;
  var DAYS = ['SUN', 'MON', 'TUE', 'WED', 'THU', 'FRI', 'SAT'];
  var MONTHS = ['JAN', 'FEB', 'MAR', 'APR', 'MAY', 'JUN', 'JUL', 'AUG', 'SEP', 'OCT', 'NOV', 'DEC'];
  var patterns = new Map();

  function firstIpv4(list) {
    return list.split(';').find(function (address) { return IPV4.test(address); }) || null;
  }
  function toNumber(address) {
    return address.split('.').reduce(function (value, octet) { return (value << 8) | octet; }, 0);
  }
  function compileGlob(pattern) {
    if (!pattern.includes('?')) {
      var pieces = pattern.split('*'), first = pieces[0], last = pieces[pieces.length - 1];
      if (pieces.length === 1) return function (text) { return text === first; };
      if (pieces.length === 2) {
        return function (text) {
          return text.endsWith(last) && text.startsWith(first) && text.length >= pattern.length - 1;
        };
      }
      if (pieces.length === 3 && !first && !last) return function (text) { return text.includes(pieces[1]); };
    }
    var source = pattern.replace(/[\\^$.+()[\]{}|]/g, '\\$&').replace(/\*+/g, '.*').replace(/\?/g, '.');
    var expression = new RegExp('^' + source + '$');
    return function (text) { return expression.test(text); };
  }
  // Takes a trailing 'GMT' off the arguments, and gives the time in the zone that was asked for.
  function clock(args) {
    var now = new Date();
    if (args[args.length - 1] === 'GMT') args.pop();
    else now = new Date(now.getTime() - now.getTimezoneOffset() * 60000);
    return now;
  }
  // A range that ends before it starts wraps around, as FRI to MON does.
  function within(from, value, to) {
    return from <= to ? from <= value && value <= to : value >= from || value <= to;
  }

  Object.assign(global, {
    alert: function () {},
    getClientVersion: function () { return '1.0'; },
    isPlainHostName: function (name) { return !/[.:]/.test(name); },
    dnsDomainIs: function (name, domain) { return String(name).endsWith(domain); },
    localHostOrDomainIs: function (name, full) { return name === full || String(full).startsWith(name + '.'); },
    dnsDomainLevels: function (name) { return String(name).split('.').length - 1; },
    convert_addr: function (address) { return toNumber(String(address)); },
    shExpMatch: function (text, pattern) {
      var matches = patterns.get(pattern);
      if (!matches) {
        matches = compileGlob(String(pattern));
        if (patterns.size < 50000) patterns.set(pattern, matches);
      }
      return matches('' + text);
    },
    dnsResolveEx: function (name) { return name ? host('resolve', String(name)) : ''; },
    dnsResolve: function (name) { return name ? firstIpv4(host('resolve', String(name))) : null; },
    isResolvable: function (name) { return dnsResolve(name) !== null; },
    isResolvableEx: function (name) { return dnsResolveEx(name) !== ''; },
    myIpAddressEx: function () { return host('addresses'); },
    myIpAddress: function () { return firstIpv4(host('addresses')) || '127.0.0.1'; },
    isInNet: function (name, network, mask) {
      if (!IPV4.test(network) || !IPV4.test(mask)) return false;
      var address = IPV4.test(name) ? name : dnsResolve(name);
      return address !== null && ((toNumber(address) ^ toNumber(network)) & toNumber(mask)) === 0;
    },
    isInNetEx: function (name, prefix) { return host('inNet', dnsResolveEx(name), String(prefix)) !== ''; },
    sortIpAddressList: function (list) { return host('sort', String(list)) || false; },
    weekdayRange: function (...args) {
      var today = clock(args).getUTCDay();
      var days = args.map(function (day) { return DAYS.indexOf(String(day).toUpperCase()); });
      return days.length > 0 && !days.includes(-1) && within(days[0], today, days[days.length - 1]);
    },
    timeRange: function (...args) {
      var now = clock(args), half = args.length / 2;
      if (args.length === 1) return now.getUTCHours() === Number(args[0]);
      if (![1, 2, 3].includes(half)) return false;
      var count = function (parts) { return parts.reduce(function (sum, part) { return sum * 60 + +part; }, 0); };
      var time = [now.getUTCHours(), now.getUTCMinutes(), now.getUTCSeconds()].slice(0, half);
      return within(count(args.slice(0, half)), count(time), count(args.slice(half)));
    },
    dateRange: function (...args) {
      var now = clock(args);
      var today = { year: now.getUTCFullYear(), month: now.getUTCMonth(), day: now.getUTCDate() };
      var weights = { year: 10000, month: 100, day: 1 };
      var parts = args.map(function (arg) {
        if (isNaN(arg)) return { unit: 'month', value: MONTHS.indexOf(String(arg).toUpperCase()) };
        return { unit: arg > 31 ? 'year' : 'day', value: Number(arg) };
      });
      if (parts.length === 0 || parts.some(function (part) { return part.value < 0; })) return false;
      // A unit that comes a second time starts the end of the range.
      var split = parts.findIndex(function (part, index) { return index > 0 && part.unit === parts[0].unit; });
      var from = split < 0 ? parts : parts.slice(0, split), to = split < 0 ? parts : parts.slice(split);
      var count = function (list, source) {
        return list.reduce(function (sum, part) {
          return sum + weights[part.unit] * (source ? source[part.unit] : part.value);
        }, 0);
      };
      var dated = from.some(function (part) { return part.unit === 'year'; });
      return !(dated && count(from) > count(to)) && within(count(from), count(from, today), count(to));
    },
  });
})(globalThis, __host);
delete globalThis.__host;
`;
