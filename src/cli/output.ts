/** Wrong arguments. The exit code is 2. */
export class UsageError extends Error {}

const COLOURS = { bold: 1, dim: 2, red: 31, green: 32, yellow: 33 };

/** Colours text for a terminal, and leaves it plain for a file or pipe. */
export function paint(colour: keyof typeof COLOURS, text: string): string {
  const { stdout, env } = process;
  return stdout.isTTY && !env.NO_COLOR && env.TERM !== 'dumb'
    ? `\x1b[${COLOURS[colour]}m${text}\x1b[0m`
    : text;
}

/** Blanks control characters, so that text from a server or a certificate cannot steer the terminal. */
export function printable(text: string): string {
  // eslint-disable-next-line no-control-regex
  return text.replace(/[\x00-\x1f\x7f-\x9f]/g, ' ');
}

export function print(line: string): void {
  process.stdout.write(`${line}\n`);
}

export function printJson(value: unknown): void {
  print(JSON.stringify(value, undefined, 2));
}

export function complain(line: string): void {
  process.stderr.write(`proxywide: ${line}\n`);
}

/** Reads a URL from the command line. A bare host means https. */
export function parseUrlArgument(text: string): URL {
  const written = text.includes('://') ? text : `https://${text}`;
  if (URL.canParse(written) && new URL(written).hostname !== '') return new URL(written);
  throw new UsageError('that is not a URL; write one such as https://example.com/');
}

/** A URL without its login and query, which may be secret. */
export function shownUrl(url: URL): string {
  return `${url.protocol}//${url.host}${url.pathname}${url.search ? '?***' : ''}`;
}
