// The little of the settings' syntax that the preload's first stage needs.

/** The option by which `NODE_OPTIONS` has Node load a file first. */
export function requireFlag(path: string): string {
  return `--require "${path.replaceAll('\\', '\\\\').replaceAll('"', '\\"')}"`;
}

/** The last value that was found plain. V8 compiles a pattern anew, to machine code, when it is used a second time. */
let lastPlain: string | undefined;

/** Whether a value is empty, or one HTTP proxy's URL that every client can read. */
export function isPlainProxyUrl(value: string | undefined): boolean {
  if (!value || value === lastPlain) return true;
  if (/^https?:\/\/([\w.%-]+:[\w.%-]*@)?[\w.-]+:\d+\/?$/.test(value)) lastPlain = value;
  return value === lastPlain;
}
