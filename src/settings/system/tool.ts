import { execFile } from 'node:child_process';
import { codeOf, configError } from '../../common/errors';
import { SYSTEM_SETTING } from './system-proxy';

const TIME_LIMIT = 10_000;

function failure(command: string, what: string): Error {
  return configError(SYSTEM_SETTING, `${command} ${what}; name the proxy in PROXYWIDE_PROXY instead`);
}

/** Runs one of the system's tools, with a time limit and no shell. Undefined if it ends with code 1. */
export function tryTool(command: string, args: string[]): Promise<string | undefined> {
  return new Promise((resolve, reject) => {
    const options = { timeout: TIME_LIMIT, killSignal: 'SIGKILL', windowsHide: true } as const;
    // The error is no `cause`: it quotes output that can hold a password.
    const fail = (error: { killed?: boolean; code?: unknown }): void => {
      const code = codeOf(error) ?? `exit code ${String(error.code)}`;
      reject(failure(command, error.killed ? `gave no answer in ${TIME_LIMIT} ms` : `failed (${code})`));
    };
    try {
      execFile(command, args, options, (error, stdout) => {
        if (error && error.code !== 1) fail(error);
        else resolve(error ? undefined : stdout);
      });
    } catch (error) {
      // The permission model refuses at once.
      fail(error as NodeJS.ErrnoException);
    }
  });
}

export async function runTool(command: string, args: string[]): Promise<string> {
  const output = await tryTool(command, args);
  if (output === undefined) throw failure(command, 'failed (exit code 1)');
  return output;
}
