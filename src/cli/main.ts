import { parseArgs } from 'node:util';
import { stopRunning } from '../bootstrap';
import { codeOf, messageOf } from '../common/errors';
import { refreshDebug } from '../common/events';
import { lazy } from '../common/lazy';
import { Router } from '../routing/router';
import { Config, reportUnknownVariables } from '../settings/config';
import { env } from './env';
import { UsageError, complain, print, printJson } from './output';
import { run } from './run';
import { KEEPER_ARGUMENT, keep } from './run/keeper';
import { trace } from './trace';

const loadExplain = lazy(() => require('./explain') as typeof import('./explain'));
const loadDoctor = lazy(() => require('./doctor') as typeof import('./doctor'));
const loadRelay = lazy(() => require('./relay') as typeof import('./relay'));

const HELP = `Usage: proxywide <command> [options]

Commands:
  explain URL...       Show the route for each URL, and the setting that chose it
  doctor URL           Walk the real path, step by step, and say what to change
  run -- COMMAND...    Run any program by the proxy settings
  trace -- COMMAND...  Run it, then list where it connected and by which route
  env                  Print the line that makes a shell's Node programs follow the settings
  relay --port N       Serve HTTP and SOCKS5 on loopback, and send all on by the settings

Options:
  --json               Print JSON (explain, doctor, relay)
  --json=FILE          For trace; also write the list to a file
  --shell NAME         For env: sh, fish, powershell or cmd; by default the one in use
  --host ADDRESS       For relay; any but loopback needs PROXYWIDE_RELAY_LOGIN=user:password
  -h, --help           Show this text
  -v, --version        Show the version

Settings: HTTPS_PROXY, HTTP_PROXY, ALL_PROXY, NO_PROXY, PROXYWIDE_PROXY, PROXYWIDE_AUTH, PROXYWIDE_CA, PROXYWIDE_HEADERS
Exit codes: 0 done, 1 failed, 2 wrong usage. run and trace end as their command does.`;

const FLAGS = {
  port: { type: 'string' },
  host: { type: 'string' },
  shell: { type: 'string' },
  help: { type: 'boolean', short: 'h' },
  version: { type: 'boolean', short: 'v' },
} as const;

const NO_JSON_FILE = 'for trace, write --json=FILE: the standard output belongs to the command';

/** Runs the command line, and sets the exit code. */
export async function main(argv: string[], version: string): Promise<void> {
  try {
    process.exitCode = await dispatch(argv, version);
  } catch (error) {
    const isUsage = error instanceof UsageError || codeOf(error)?.startsWith('ERR_PARSE_ARGS');
    complain(
      isUsage
        ? `${messageOf(error).replace(/\. To specify.*/s, '')}\nSee proxywide --help.`
        : messageOf(error),
    );
    process.exitCode = isUsage ? 2 : 1;
  }
}

async function dispatch(argv: string[], version: string): Promise<number> {
  // A shell that has evaluated `proxywide env` gives this process the preload too. The commands route for themselves.
  stopRunning();
  refreshDebug();
  if (argv[0] === KEEPER_ARGUMENT && process.connected) return keep();
  // `--json` names a file for `trace`, and is a switch for the other commands.
  const options = { ...FLAGS, json: { type: argv[0] === 'trace' ? 'string' : 'boolean' } } as const;
  const { values, positionals } = parseArgs({ args: withSeparator(argv), options, allowPositionals: true });
  const [command, ...args] = positionals;
  const json = values.json !== undefined;
  // These two print our warnings as notes, beside the URL that they bear on.
  if (command === 'explain' || command === 'doctor') process.removeAllListeners('warning');
  else reportUnknownVariables(complain);
  const router = new Router(new Config());
  if (command !== 'run' && command !== 'trace')
    process.stdout.on('error', (error) => codeOf(error) === 'EPIPE' || complain(messageOf(error)));
  if (values.help || command === 'help') {
    print(HELP);
    return 0;
  }
  if (values.version) {
    if (command !== undefined)
      throw new UsageError('-v shows the version, and takes no command; for a log, set DEBUG=proxywide');
    if (json) printJson({ version });
    else print(version);
    return 0;
  }
  if (command !== 'relay' && (values.port ?? values.host) !== undefined)
    throw new UsageError('--port and --host are for relay');
  if (command !== 'env' && values.shell !== undefined) throw new UsageError('--shell is for env');

  if (command === 'explain') return loadExplain().explain(router, args, json);
  if (command === 'doctor') return loadDoctor().doctor(router, args, json);
  if (command === 'run') return run(router, args);
  if (command === 'trace') return trace(router, args, jsonFile(values.json));
  if (command === 'env') return env(args, values.shell);
  if (command === 'relay') return loadRelay().relay(args, values, json);
  const problem = command === undefined ? 'name a command' : 'there is no such command';
  throw new UsageError(`${problem}: explain, doctor, run, trace, env or relay`);
}

/** For `run` and `trace`, puts `--` before the program's name, since the flags after it are the program's. */
function withSeparator(argv: string[]): string[] {
  if (argv[0] !== 'run' && argv[0] !== 'trace') return argv;
  const isJsonFile = (at: number): boolean =>
    argv[0] === 'trace' && argv[at - 1] === '--json' && argv[at + 1] === '--';
  const at = argv.findIndex(
    (arg, index) => index > 0 && (arg === '--' || !(arg.startsWith('-') || isJsonFile(index))),
  );
  if (at === -1) return argv;
  if (argv[0] === 'trace' && argv[at - 1] === '--json') throw new UsageError(NO_JSON_FILE);
  return argv[at] === '--' ? argv : argv.toSpliced(at, 0, '--');
}

function jsonFile(value: string | boolean | undefined): string | undefined {
  if (value === '' || typeof value === 'boolean') throw new UsageError(NO_JSON_FILE);
  return value;
}
