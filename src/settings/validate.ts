import { configError } from '../common/errors';
import type { Options } from './options';
import { SETTINGS } from './table';

/** What other packages call the proxy and its login. Passed on to an agent, they would be ignored. */
const FOREIGN = /proxy|^(ur[il]|token|requestTls)$/i;

/** Throws `ERR_PROXY_CONFIG` for the first option that cannot be used, a misspelled name included. */
export function validateOptions(options: unknown): void {
  for (const [name, value] of entriesOf(options)) {
    if (!Object.hasOwn(SETTINGS, name)) throw unknownOption(name);
    if (value !== undefined && value !== null)
      SETTINGS[name as keyof Options].parse(value, `option "${name}"`);
  }
}

/** A copy without the options that are `undefined`, as a tool's unset flags are. A misspelt name stays, to be refused. */
export function withoutUnset(options: Options): Options {
  const copy: Record<string, unknown> = { ...options };
  for (const [name, value] of entriesOf(options))
    if (value === undefined && Object.hasOwn(SETTINGS, name)) delete copy[name];
  return copy;
}

/** Separates our options from the others in an object that holds both. */
export function splitOptions<All extends Options>(all: All): [Options, Omit<All, keyof Options>] {
  const entries = entriesOf(all);
  const pick = (ours: boolean): object =>
    Object.fromEntries(
      entries.filter(([name]) => (Object.hasOwn(SETTINGS, name) || FOREIGN.test(name)) === ours),
    );
  return [pick(true), pick(false) as Omit<All, keyof Options>];
}

export function unknownOption(name: string, more: string[] = []): Error {
  const names = [...more, ...Object.keys(SETTINGS)].join(', ');
  return configError(`option "${name}"`, `there is no such option; use ${names}`);
}

function entriesOf(options: unknown): [string, unknown][] {
  if (typeof options !== 'object' || options === null || Array.isArray(options) || options instanceof URL)
    throw configError('object', "it must look like { proxy: 'http://host:port' }");
  return Object.entries(options);
}
