import { existsSync, readFileSync } from 'node:fs';
import { dirname, join, relative, sep } from 'node:path';
import { attempt } from '../../common/attempt';
import { decodeFile } from '../text-file';

/**
 * The folder whose `.npmrc` npm reads as the project's: the nearest with a `package.json` or `node_modules`, or the
 * root that lists that one as a workspace. See `loadLocalPrefix()` in @npmcli/config.
 */
export function projectFolder(cwd: string): string {
  const nearest = ancestry(cwd).find((folder) =>
    ['package.json', 'node_modules'].some((name) => existsSync(join(folder, name))),
  );
  if (nearest === undefined) return cwd;
  if (!existsSync(join(nearest, 'package.json'))) return nearest;
  const above = ancestry(nearest).slice(1);
  return above.find((root) => hasWorkspace(root, nearest)) ?? nearest;
}

/** A folder and those above it, nearest first. */
function ancestry(folder: string): string[] {
  const parent = dirname(folder);
  return parent === folder ? [folder] : [folder, ...ancestry(parent)];
}

/** Whether `root` lists `folder` as a workspace. The last pattern that fits decides, and `!` excludes. */
function hasWorkspace(root: string, folder: string): boolean {
  const path = `${relative(root, folder).split(sep).join('/')}/`;
  const last = attempt(() => workspacePatterns(root))?.findLast((pattern) =>
    globToRegExp(pattern.replace(/^!/, '')).test(path),
  );
  return last !== undefined && !last.startsWith('!');
}

/** Throws if the folder has no `package.json` that can be read. */
function workspacePatterns(root: string): string[] {
  const { workspaces } = JSON.parse(decodeFile(readFileSync(join(root, 'package.json')))) as {
    workspaces?: unknown[] | { packages?: unknown[] };
  };
  const patterns = Array.isArray(workspaces) ? workspaces : (workspaces?.packages ?? []);
  return patterns.filter((pattern) => typeof pattern === 'string');
}

/** Compiles a glob with `*`, `?`, `**` and `{a,b}`. The path to test ends with a slash. */
function globToRegExp(pattern: string): RegExp {
  const segments = pattern.split(/[\\/]/).filter((segment) => segment !== '' && segment !== '.');
  const sources = segments.map((segment) =>
    segment === '**' ? '(?:[^/]+/)*' : `${segmentSource(segment)}/`,
  );
  return new RegExp(`^${sources.join('')}$`);
}

function segmentSource(segment: string): string {
  return segment.replace(/\{([^{}]*)\}|\*+|[^\w-]/g, (token, choices: string | undefined) => {
    if (choices !== undefined) return `(?:${choices.split(',').map(segmentSource).join('|')})`;
    if (token.startsWith('*')) return '[^/]*';
    return token === '?' ? '[^/]' : `\\${token}`;
  });
}
