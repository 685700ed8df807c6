/** The option by which `NODE_OPTIONS` has Node load a file first. */
export function requireFlag(path: string): string {
  return `--require "${path.replace(/["\\]/g, '\\$&')}"`;
}
