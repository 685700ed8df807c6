/**
 * The host and address helpers of Netscape and Microsoft, as source text for the sandbox. They answer as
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
})(globalThis, __host);
delete globalThis.__host;
`;
