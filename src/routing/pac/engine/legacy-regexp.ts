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
      if (match) (groups = match.slice()), (input = match.input), (index = match.index);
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
