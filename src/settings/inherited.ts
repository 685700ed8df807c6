import { warnOnce } from '../common/events';
import type { Options } from './options';
import { SETTING_ROWS, ownFields, valueForChild } from './table';

/** Carries a parent's options to its children as JSON, so that none of the user's variables is rewritten. */
export const INHERITED_VARIABLE = 'PROXYWIDE_INHERITED';

/** What `proxywide run` and `trace` tell the processes below them. It holds no password. */
export const RUN_VARIABLE = 'PROXYWIDE_RUN';

interface Inherited extends Options {
  /** The parent's settings that came from variables, for a child whose environment leaves them out. */
  variables?: Record<string, string>;
}

// Read once, before this process can write the variable for children of its own.
const inheritedText = process.env[INHERITED_VARIABLE];

function inherited(): Inherited {
  const fields = Object.create(null) as Inherited;
  try {
    return inheritedText ? Object.assign(fields, JSON.parse(inheritedText) as Inherited) : fields;
  } catch {
    warnOnce(`${INHERITED_VARIABLE} is not JSON and was ignored. proxywide sets it for children; unset it.`);
    return fields;
  }
}

export function inheritedOptions(): Options {
  const options = inherited();
  delete options.variables;
  return options;
}

export function inheritedVariables(): [name: string, value: string][] {
  return Object.entries(inherited().variables ?? {}).filter(([, value]) => typeof value === 'string');
}

/** The value of `PROXYWIDE_INHERITED` for these options, or undefined if a child gets none of them. */
export function serializeOptions(options: Options, variables?: Record<string, string>): string | undefined {
  if (!variables && Object.keys(options).length === 0) return undefined;
  const given = ownFields(options);
  const forChild = SETTING_ROWS.map(([option, setting]) => [option, valueForChild(setting, given[option])]);
  const text = JSON.stringify({ ...Object.fromEntries(forChild), variables });
  return text === '{}' ? undefined : text;
}
