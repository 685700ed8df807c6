// Reads `~/.proxywiderc`. Node's own `parseEnv()` differs between releases, skips what it cannot read, and cuts a
// password at `#`, each of which would send a request the wrong way in silence.
import { dirname, resolve } from 'node:path';
import { ProxyError, codeOf, configError, isLocalShortage } from '../common/errors';
import { warnOnce } from '../common/events';
import { decodeFile, readSmallFile } from './text-file';
import { nearestVariable } from './validate';
import { type Found, PROXY_SOURCES, type ProxySource } from './variables';

export interface UserFile {
  /** Undefined if there is no such file. */
  readonly path: string | undefined;
  /** By the name of the variable. Empty if the file cannot be used. */
  readonly settings: ReadonlyMap<string, Found>;
  /** Stands in for every proxy if the file cannot be used, so that each request fails with `error`. */
  readonly failure: ProxySource | undefined;
  /** The failure is this machine's lack of descriptors or memory, so the file is worth reading again. */
  readonly isPassing: boolean;
}

/** The last value that the file gives each name, and its line. */
type Assignments = Map<string, { line: number; value: string }>;

/** The settings whose value has lines, which `\n` stands for between double quotes. Elsewhere it is `CORP\nancy`. */
const HAS_LINES = ['PROXYWIDE_HEADERS', 'PROXYWIDE_CA'];
const PATHS = ['PROXYWIDE_AUTH_FILE', 'PROXYWIDE_CA', 'PROXYWIDE_LOG'];
const NO_RELATIVE_PATH = /^(~|file:|(system|stdout|stderr)$)|-----BEGIN/i;

/** Reads the file at `path`, which may set the variables in `known`. It never throws. */
export function readUserFile(path: string, known: readonly string[]): UserFile {
  try {
    const settings = settingsOf(parse(decodeFile(readSmallFile(path)), path), path, known);
    return { path, settings, failure: undefined, isPassing: false };
  } catch (cause) {
    const error = cause instanceof ProxyError ? cause : configError(`file ${path}`, whyUnreadable(cause));
    const failure = { name: path, value: 'unreadable://', error };
    return { path, settings: new Map(), failure, isPassing: isLocalShortage(cause) };
  }
}

function whyUnreadable(cause: unknown): string {
  const code = codeOf(cause);
  if (code === 'EFBIG')
    return 'it is larger than 64 KiB; move certificates or a PAC script to a file of their own';
  if (isLocalShortage(cause)) return `it cannot be read (${code}); close some files, or raise ulimit -n`;
  return `it cannot be read (${code}); make it a file that you can read, or remove it`;
}

function settingsOf(assignments: Assignments, path: string, known: readonly string[]): UserFile['settings'] {
  // An empty value is unset.
  const set = [...assignments].filter(([, { value }]) => value.trim() !== '');
  const namesProxy = set.some(([name]) => PROXY_SOURCES.includes(name));
  const settings = new Map<string, Found>();
  for (const [name, { line, value }] of set) {
    if (known.includes(name)) {
      // The file serves programs in every folder, so a path starts from its own.
      const isRelative = PATHS.includes(name) && !NO_RELATIVE_PATH.test(value);
      settings.set(name, {
        name: `${name} in ${path}`,
        value: isRelative ? resolve(dirname(path), value) : value,
        globalAgent: name.startsWith('GLOBAL_AGENT_'),
      });
    } else if (namesProxy) {
      // A later release may know it.
      warnOnce(
        'WARN_PROXY_SETTING',
        `Line ${line} of ${path} sets nothing that proxywide knows, and is ignored. Did you mean ${nearestVariable(name)}?`,
      );
    } else {
      throw lineError(
        path,
        line,
        `sets nothing that proxywide knows, and no other line names a proxy; write ${nearestVariable(name)}, or remove the line`,
      );
    }
  }
  return settings;
}

/** Reads the `NAME=value` lines. No error quotes any of the text, since a stray line may be a part of a password. */
function parse(text: string, path: string): Assignments {
  const lines = text.split(/\r\n?|\n/);
  const assignments: Assignments = new Map();
  for (let at = 0; at < lines.length; at++) {
    const line = at + 1;
    const fail = (problem: string): Error => lineError(path, line, problem);
    // JavaScript's white space includes the BOM that joining two files leaves.
    const written = (lines[at] as string).trimStart();
    if (written === '' || written.startsWith('#')) continue;
    if (/[\0\uFFFD]/.test(written)) throw fail('is not UTF-8 text; save the file as UTF-8');
    const [start, name] = /^(?:export\s+)?([A-Za-z_][\w.-]*)\s*=/.exec(written) ?? [];
    if (!start || !name) throw fail('is no setting; write NAME=value, or start a comment with #');

    let rest = written.slice(start.length);
    const quote = /^\s*(["'`])/.exec(rest)?.[1];
    if (!quote) {
      assignments.set(name, { line, value: unquoted(name, rest, fail) });
      continue;
    }
    rest = rest.slice(rest.indexOf(quote) + 1);
    // The quotes of any other setting close on their own line, so that one that is left open swallows nothing.
    const mayGoOn = HAS_LINES.includes(name) || /^no_proxy$/i.test(name);
    const pieces = [rest];
    while (mayGoOn && !rest.includes(quote) && at + 1 < lines.length)
      pieces.push((rest = lines[++at] as string));
    const whole = pieces.join('\n');
    const end = whole.indexOf(quote);
    if (end === -1) throw fail('has a quote that is not closed; end the value with the same straight quote');
    if (
      !/^\s*(#|$)/.test(whole.slice(end + 1)) ||
      (whole.startsWith('#', end + 1) && whole.includes(quote, end + 1))
    )
      throw fail('goes on after its closing quote; put the value in a kind of quotes that it does not hold');
    const value = whole.slice(0, end);
    const hasEscapes = quote === '"' && (name === 'PROXYWIDE_HEADERS' || value.includes('-----BEGIN'));
    assignments.set(name, { line, value: hasEscapes ? value.replaceAll('\\n', '\n') : value });
  }
  return assignments;
}

/** A value without quotes, less its comment. */
function unquoted(name: string, text: string, fail: (problem: string) => Error): string {
  if (/^\s*[‘’‚“”„«]/.test(text)) throw fail("has curly quotes; write straight ones, as in NAME='value'");
  const hash = text.indexOf('#');
  if (hash === -1) return text.trim();
  const [value, comment] = [text.slice(0, hash), text.slice(hash)];
  // After a login, only a `#` with a space on both sides is plainly a comment.
  const endsInLogin = /_(AUTH|HEADERS|LOGIN)$/.test(name) || /:\d+:\S+:/.test(value) || /^\S*@/.test(comment);
  if (value === value.trimEnd() || (endsInLogin && /^#\S/.test(comment)))
    throw fail(
      "has a # that would cut its value short; put the value in quotes, as in NAME='value', or put spaces around the # of a comment",
    );
  return value.trim();
}

function lineError(path: string, line: number, problem: string): ProxyError {
  return configError(`file ${path}`, `line ${line} ${problem}`);
}
