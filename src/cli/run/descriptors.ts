import { readdirSync, readlinkSync } from 'node:fs';

/**
 * The file descriptors above stderr that we were started with, as by `3<file` or make's job server. Node closes
 * them in its children unless they are asked for. Only Linux tells them from Node's own; elsewhere there are none.
 *
 * Call it before this process opens a file or socket. The function that it returns lists those that are still open.
 */
export function inheritedDescriptors(): () => number[] {
  const ours = descriptorsOf('self');
  const parents = new Set(descriptorsOf(String(process.ppid)).values());
  const count = (target: string): number => [...ours.values()].filter((other) => other === target).length;
  const isStandard = (target: string): boolean => [0, 1, 2].some((fd) => ours.get(fd) === target);
  const isInherited = (target: string): boolean => {
    if (target.startsWith('anon_inode:') || target.startsWith('/proc/')) return false;
    // Node holds both ends of each pipe that it has made for itself.
    return !target.startsWith('pipe:') || count(target) === 1 || parents.has(target) || isStandard(target);
  };
  const found = [...ours].filter(([fd, target]) => fd > 2 && isInherited(target));
  // One that the inspector or another preload opened looks the same, and may be closed at any time.
  return () => found.filter(([fd, target]) => targetOf(`/proc/self/fd/${fd}`) === target).map(([fd]) => fd);
}

/** What each descriptor of a process refers to. */
function descriptorsOf(pid: string): Map<number, string> {
  const found = new Map<number, string>();
  try {
    for (const fd of readdirSync(`/proc/${pid}/fd`)) {
      const target = targetOf(`/proc/${pid}/fd/${fd}`);
      if (target !== undefined) found.set(Number(fd), target);
    }
  } catch {
    // There is no /proc, or the process is another user's.
  }
  return found;
}

/** Undefined for a descriptor that has been closed. */
function targetOf(link: string): string | undefined {
  try {
    return readlinkSync(link);
  } catch {
    return undefined;
  }
}
