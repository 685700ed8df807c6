/**
 * The helpers of Netscape and Microsoft, as source text for the sandbox. They answer as
 * Chromium's do, also for arguments of the wrong type. They reach the outside through
 * `__host(question, a, b)` alone, which takes and returns strings.
 *
 * Scripts bring their own `endsWith` or `Map`, so only what ES3 had is looked up after the script has run.
 */
export const HELPERS = String.raw`
(function (global, host) {
  var exec = Function.prototype.call.bind(RegExp.prototype.exec);
  var OCTET = '(?:[01]?\\d?\\d|2[0-4]\\d|25[0-5])';
  var IPV4 = new RegExp('^' + OCTET + '(?:\\.' + OCTET + '){3}$');
  var CONSOLE_METHODS = 'log debug info warn error trace assert dir table count group groupEnd time timeEnd';
  var matchers = Object.create(null), matcherCount = 0;

  // No answer means that the run is to stop. The loop lasts until QuickJS ends it, which no catch can prevent.
  function ask(question, name) {
    var answer = host(question, name);
    while (answer === undefined);
    return answer;
  }
  function isText(value) { return typeof value === 'string'; }
  function isAscii(text) { return !exec(/[^\0-\x7f]/, text); }
  function firstIpv4(list) {
    var found = exec(/(?:^|;)([\d.]+)(?:;|$)/, list);
    return found && found[1];
  }
  function endsWith(text, end) {
    return text.length >= end.length && text.substring(text.length - end.length) == end;
  }
  // A pattern is a regular expression in which only . * and ? have been given a shell's meaning.
  function matcherFor(pattern) {
    var pieces = pattern.split('*'), first = pieces[0], last = pieces[pieces.length - 1];
    // Nearly all patterns are text with a star or two, and thousands of expressions are slow to compile.
    if (!exec(/[\\^$+?()[\]{}|]/, pattern)) {
      if (pieces.length === 1) return function (text) { return text === first; };
      if (pieces.length === 2) {
        return function (text) {
          return endsWith(text, last) && text.lastIndexOf(first, 0) === 0 && text.length >= pattern.length - 1;
        };
      }
      if (pieces.length === 3 && !first && !last) return function (text) { return text.indexOf(pieces[1]) >= 0; };
    }
    var expression = new RegExp('^' + pattern.split('.').join('\\.').split('*').join('.*').split('?').join('.') + '$');
    return function (text) { return expression.test(text); };
  }

  Object.assign(global, {
    alert: function (message) { String(message); },
    // V8 gives every context a console, which in Chromium's PAC prints nothing.
    console: Object.fromEntries(CONSOLE_METHODS.split(' ').map(function (name) { return [name, function () {}]; })),
    getClientVersion: function () { return '1.0'; },
    isPlainHostName: function (name) {
      if (!isText(name)) throw new TypeError('Requires 1 string parameter');
      return name.indexOf('.') < 0 && host('literal', name) === '';
    },
    dnsDomainIs: endsWith,
    localHostOrDomainIs: function (name, full) { return name == full || full.lastIndexOf(name + '.', 0) === 0; },
    dnsDomainLevels: function (name) { return name.split('.').length - 1; },
    shExpMatch: function (text, pattern) {
      var matches = isText(pattern) && matchers[pattern];
      if (!matches) {
        matches = matcherFor('' + pattern.substring(0));
        if (matcherCount++ < 50000) matchers[pattern] = matches;
      }
      return matches(isText(text) ? text : String(text));
    },
    isValidIpAddress: function (text) { return exec(IPV4, text) !== null; },
    convert_addr: function (address) {
      var octets = address.split('.'), value = 0;
      for (var at = 0; at < 4; at++) value = (value << 8) | (octets[at] & 255);
      return value;
    },
    isInNet: function (name, network, mask) {
      if (!isValidIpAddress(network) || !isValidIpAddress(mask)) return false;
      var address = isValidIpAddress(name) ? name : dnsResolve(name);
      return address != null && ((convert_addr(address) ^ convert_addr(network)) & convert_addr(mask)) === 0;
    },
    dnsResolve: function (name) { return isText(name) && name ? firstIpv4(ask('resolve', name)) : null; },
    dnsResolveEx: function (name) { return isText(name) ? name && ask('resolve', name) : undefined; },
    isResolvable: function (name) { return dnsResolve(name) != null; },
    isResolvableEx: function (name) { return dnsResolveEx(name) !== ''; },
    myIpAddressEx: function () { return ask('own', ''); },
    myIpAddress: function () {
      var all = ask('own', '');
      return firstIpv4(all) || all.split(';')[0] || '127.0.0.1';
    },
    isInNetEx: function (address, prefix) {
      return isText(address) && isText(prefix) ? host('inPrefix', address, prefix) !== '' : null;
    },
    sortIpAddressList: function (list) { return isText(list) && isAscii(list) ? host('sort', list) || false : null; },
  });

  // weekdayRange, dateRange and timeRange. Browsers make the two ends of a range by setting the fields of a Date in
  // the order of the arguments, and scripts are tested against that. So we do too, oddities included: an end of "FEB"
  // is 31 February, and so 3 March.
  var DAYS = ['SUN', 'MON', 'TUE', 'WED', 'THU', 'FRI', 'SAT'];
  var MONTHS = ['JAN', 'FEB', 'MAR', 'APR', 'MAY', 'JUN', 'JUL', 'AUG', 'SEP', 'OCT', 'NOV', 'DEC'];
  var FIELDS = ['FullYear', 'Month', 'Date', 'Hours', 'Minutes', 'Seconds'];

  // Calls a helper with its arguments less a final 'GMT', and a clock in the zone that was asked for.
  function zoned(helper) {
    return function (...args) {
      if (args.length === 0) return false;
      var now = new Date(), isGmt = args[args.length - 1] == 'GMT';
      return helper(isGmt ? args.slice(0, -1) : args, {
        now: now,
        read: function (field) { return now[(isGmt ? 'getUTC' : 'get') + field](); },
        // The moment whose local fields are what the clock shows.
        shown: function () {
          var moment = new Date(+now);
          if (isGmt) for (var field of FIELDS) moment['set' + field](moment['getUTC' + field]());
          return moment;
        },
      });
    };
  }
  // A range that ends before it starts wraps around, as FRI to MON does.
  function within(from, value, to) {
    return from <= to ? from <= value && value <= to : value >= from || value <= to;
  }
  function datePart(arg) {
    var number = parseInt(arg);
    if (isNaN(number)) return { field: 'Month', value: MONTHS.indexOf(String(arg)) };
    return { field: number > 31 ? 'FullYear' : 'Date', value: number };
  }
  function withParts(date, parts) {
    for (var part of parts) date['set' + part.field](part.value);
    return date;
  }
  function atTime(now, time, lastSecond) {
    var date = new Date(+now), seconds = time.length === 3 ? time[2] : lastSecond;
    date.setSeconds(seconds);
    date.setHours(time[0]);
    date.setMinutes(time[1]);
    return date;
  }

  global.weekdayRange = zoned(function (args, clock) {
    var from = DAYS.indexOf(String(args[0])), to = args.length === 2 ? DAYS.indexOf(String(args[1])) : from;
    return from >= 0 && to >= 0 && within(from, clock.read('Day'), to);
  });

  global.dateRange = zoned(function (args, clock) {
    var parts = args.map(datePart), half = parts.length >> 1, year = clock.now.getFullYear();
    if (parts.length === 1) return clock.read(parts[0].field) === parts[0].value;
    var from = withParts(new Date(year, 0, 1, 0, 0, 0), parts.slice(0, half));
    var to = withParts(new Date(year, 11, 31, 23, 59, 59), parts.slice(half));
    if (parts.length === 2 && parts[0].field === 'Date') {
      for (var end of [from, to]) end.setMonth(clock.now.getMonth());
    }
    return within(from, clock.shown(), to);
  });

  global.timeRange = zoned(function (args, clock) {
    var hour = clock.read('Hours'), half = args.length / 2, now = clock.now;
    if (args.length === 1) return hour == args[0];
    // Hours alone do not wrap around midnight.
    if (half === 1) return args[0] <= hour && hour <= args[1];
    if (half !== 2 && half !== 3) throw 'timeRange: bad number of arguments';
    return within(atTime(now, args.slice(0, half), now.getSeconds()), clock.shown(), atTime(now, args.slice(half), 59));
  });
})(globalThis, __host);
delete globalThis.__host;
`;

/**
 * `RegExp.$1`, `RegExp.lastMatch` and their kin, which browsers have and QuickJS lacks, as source text for the
 * sandbox. `test`, `match`, `replace`, `search` and `split` all match through `exec`, so it alone is wrapped.
 */
export const LEGACY_REGEXP = String.raw`
(function (RegExp) {
  var nativeExec = Function.prototype.call.bind(RegExp.prototype.exec);
  var groups = [''], input = '', index = 0;

  Object.defineProperty(RegExp.prototype, 'exec', {
    value: function exec(text) {
      var match = nativeExec(this, text);
      // A copy, since the script may change the array that it gets.
      if (match) {
        groups = match.slice();
        input = match.input;
        index = match.index;
      }
      return match;
    },
  });

  function define(names, get) {
    for (var name of names) Object.defineProperty(RegExp, name, { get: get, set: function () {}, configurable: true });
  }
  for (let group = 1; group <= 9; group++) define(['$' + group], function () { return groups[group] || ''; });
  define(['input', '$_'], function () { return input; });
  define(['lastMatch', '$&'], function () { return groups[0]; });
  define(['lastParen', '$+'], function () { return (groups.length > 1 && groups[groups.length - 1]) || ''; });
  define(['leftContext', '$\x60'], function () { return input.slice(0, index); });
  define(['rightContext', "$'"], function () { return input.slice(index + groups[0].length); });
})(RegExp);
`;

/** Whether a script names `RegExp` other than to call it, or makes code from text. The wrapper slows each match. */
export function mayUseLegacyRegExp(script: string): boolean {
  return /\bRegExp\b(?!\s*\()|\b(eval|Function)\b/.test(script);
}
