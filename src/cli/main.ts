import { parseArgs } from 'node:util';
import { codeOf, messageOf } from '../common/errors';
import { refreshDebug } from '../common/events';
import { lazy } from '../common/lazy';
import { Router } from '../routing/router';
import { Settings } from '../settings/settings';
import { UsageError, complain, print, printJson } from './output';

const loadExplain = lazy(() => require('./explain') as typeof import('./explain'));
const loadDoctor = lazy(() => require('./doctor') as typeof import('./doctor'));
const loadRun = lazy(() => require('./run') as typeof import('./run'));
const loadRelay = lazy(() => require('./relay') as typeof import('./relay'));

const HELP = `Usage: proxywide <command> [options]

Commands:
  explain URL...     Show the route for each URL, and the setting that chose it
  doctor URL         Walk the real path, step by step, and say what to change
  run -- COMMAND...  Run any program by the proxy settings
  relay --port N     Serve HTTP and SOCKS5 on loopback, and send all on by the settings

Options:
  --json             Print JSON (explain, doctor, relay)
  --host ADDRESS     For relay; any but loopback needs PROXYWIDE_RELAY_LOGIN=user:password
  -h, --help         Show this text
  -v, --version      Show the version

Settings: HTTPS_PROXY, HTTP_PROXY, ALL_PROXY, NO_PROXY, PROXYWIDE_PROXY, PROXYWIDE_AUTH, PROXYWIDE_CA
Exit codes: 0 done, 1 failed, 2 wrong usage. run ends as its command does.`;

const FLAGS = {
  json: { type: 'boolean' },
  port: { type: 'string' },
  host: { type: 'string' },
  help: { type: 'boolean', short: 'h' },
  version: { type: 'boolean', short: 'v' },
} as const;

/** Runs the command line, and sets the exit code. */
export async function main(argv: string[], version: string): Promise<void> {
  // Our warnings are printed as notes, beside the URL that they bear on.
  if (argv.includes('explain') || argv.includes('doctor')) process.removeAllListeners('warning');
  process.stdout.on('error', (error) => codeOf(error) === 'EPIPE' || complain(messageOf(error)));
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
  refreshDebug();
  const router = new Router(new Settings());
  // What follows `run` is the program's own, with or without `--`.
  const isRun = argv[0] === 'run' && (argv[1] === '--' || !argv[1]?.startsWith('-'));
  const { values, positionals } = parseArgs({
    args: isRun ? ['--', ...argv.filter((arg, at) => at !== 1 || arg !== '--')] : argv,
    options: FLAGS,
    allowPositionals: true,
  });
  const [command, ...args] = positionals;
  const json = values.json === true;
  if (values.help || command === 'help') print(HELP);
  else if (values.version && json) printJson({ version });
  else if (values.version) print(version);
  else if (command !== 'relay' && (values.port ?? values.host) !== undefined)
    throw new UsageError('--port and --host are for relay');
  else if (command === 'explain') return loadExplain().explain(router, args, json);
  else if (command === 'doctor') return loadDoctor().doctor(router, args, json);
  else if (command === 'run') return loadRun().run(router, args);
  else if (command === 'relay' && args.length === 0) return loadRelay().relay(values, json);
  else if (command === 'relay') throw new UsageError('relay takes no argument; give the port as --port N');
  else
    throw new UsageError(
      `${command === undefined ? 'name a command' : 'there is no such command'}: explain, doctor, run or relay`,
    );
  return 0;
}
