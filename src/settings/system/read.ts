import { execFile } from 'node:child_process';
import { codeOf, configError } from '../../common/errors';
import { parseGnome } from './gnome';
import { parseMacos } from './macos';
import { SYSTEM_SETTING, type SystemProxy } from './system-proxy';
import { parseWindows } from './windows';

const TIME_LIMIT = 5000;

function toolFor(
  platform: string,
): [command: string, args: string[], parse: (output: string) => SystemProxy] {
  if (platform === 'win32') {
    // A full path, since Windows would otherwise look in the working directory first.
    const reg = `${process.env.SystemRoot ?? 'C:\\Windows'}\\System32\\reg.exe`;
    return [
      reg,
      ['query', 'HKCU\\Software\\Microsoft\\Windows\\CurrentVersion\\Internet Settings'],
      parseWindows,
    ];
  }
  if (platform === 'darwin') return ['scutil', ['--proxy'], parseMacos];
  return ['gsettings', ['list-recursively', 'org.gnome.system.proxy'], parseGnome];
}

/** Asks the operating system's own tool, with a time limit and no shell. */
export async function readSystemProxy(): Promise<SystemProxy> {
  const [command, args, parse] = toolFor(process.platform);
  const output = await new Promise<string>((resolve, reject) => {
    execFile(
      command,
      args,
      { timeout: TIME_LIMIT, killSignal: 'SIGKILL', windowsHide: true },
      (error, stdout) => {
        if (!error) return resolve(stdout);
        // The error is no `cause`: it quotes output that can hold a password.
        const what = error.killed
          ? `gave no answer in ${TIME_LIMIT} ms`
          : `failed (${codeOf(error) ?? `exit code ${error.code}`})`;
        reject(configError(SYSTEM_SETTING, `${command} ${what}; name the proxy in PROXYWIDE_PROXY instead`));
      },
    );
  });
  return parse(output);
}
