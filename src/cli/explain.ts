import { codeOf, messageOf } from '../common/errors';
import { explainWith } from '../routing/explain';
import type { Router } from '../routing/router';
import { targetOfUrl } from '../routing/target';
import { UsageError, complain, paint, parseUrlArgument, print, printJson, shownUrl } from './output';
import { findTraps } from './traps';

export async function explain(router: Router, args: string[], json: boolean): Promise<number> {
  if (args.length === 0) throw new UsageError('explain needs a URL');
  const results: object[] = [];
  const said = new Set<string>();
  let exitCode = 0;
  for (const url of args.map(parseUrlArgument)) {
    if (!json) print(paint('bold', shownUrl(url)));
    try {
      const { routes, reason } = await explainWith(router, url);
      results.push({ routes, reason });
      if (!json) print(`  route:  ${paint('green', routes.join(', '))}\n  reason: ${reason}`);
    } catch (error) {
      exitCode = 1;
      results.push({ error: { code: codeOf(error), message: messageOf(error) } });
      if (!json) print(`  ${paint('red', 'error:')}  ${codeOf(error)}: ${messageOf(error)}`);
    }
    for (const trap of findTraps(router, targetOfUrl(url)).filter((text) => !said.has(text))) {
      said.add(trap);
      if (json) complain(trap);
      else print(`  ${paint('yellow', 'note:')}   ${trap}`);
    }
  }
  if (json) printJson(results.length === 1 ? results[0] : results);
  return exitCode;
}
