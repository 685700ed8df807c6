// The little of the settings' syntax that the preload's first stage needs.

/** The option by which `NODE_OPTIONS` has Node load a file first. */
export function requireFlag(path: string): string {
  return `--require "${path.replaceAll('\\', '\\\\').replaceAll('"', '\\"')}"`;
}

/** Whether a value is empty, or one HTTP proxy's URL that every client can read. */
export function isPlainProxyUrl(value: string | undefined): boolean {
  return !value || /^https?:\/\/([\w.%-]+:[\w.%-]*@)?[\w.-]+:\d+\/?$/.test(value);
}
