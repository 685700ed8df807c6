import { subscribe } from 'node:diagnostics_channel';
import type { ProxyError } from '../common/errors';
import { describeMissingParts } from '../internals/missing-parts';
import type { Router } from '../routing/router';
import { targetOfUrl } from '../routing/target';
import { Checkup, type StepResult } from './checkup';
import { UsageError, paint, parseUrlArgument, print, printJson, printable, shownUrl } from './output';
import { findTraps } from './traps';

export async function doctor(router: Router, args: string[], json: boolean): Promise<number> {
  if (args.length !== 1) throw new UsageError('doctor needs one URL');
  const url = parseUrlArgument(args[0] as string);
  const target = targetOfUrl(url);
  if (target.port === 0) throw new UsageError('that scheme has no default port; write one in the URL');

  const steps: StepResult[] = [];
  const failures: string[] = [];
  // These are also the routes that were given up for the next.
  subscribe('proxywide:error', (event) => failures.push((event as { error: ProxyError }).error.message));
  if (!json) print(paint('bold', shownUrl(url)));
  const ok = await new Checkup(router, url, (result) => {
    steps.push(result);
    if (!json) print(lineFor(result));
  }).run();

  const passedOver = failures
    .filter((message) => message !== steps.at(-1)?.detail)
    .map((message) => `A route was passed over. ${message}`);
  const notes = [...passedOver, ...findTraps(router, target), ...(await describeMissingParts())];
  if (json) printJson({ url: shownUrl(url), ok, steps, notes });
  else for (const note of notes) print(`${paint('yellow', 'note')}  ${printable(note)}`);
  return ok ? 0 : 1;
}

function lineFor({ step, ok, ms, detail, code }: StepResult): string {
  const mark = ok ? paint('green', 'ok  ') : paint('red', 'FAIL');
  const time = paint('dim', `${ms} ms`.padStart(8));
  return `${mark}  ${step.padEnd(14)} ${time}  ${printable(code ? `${code}: ${detail}` : detail)}`;
}
