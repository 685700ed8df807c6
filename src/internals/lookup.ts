/** One of Node's native modules, which costs less than the module built on it. Undefined where that is barred. */
export function binding(name: string): object | undefined {
  const inside = process as NodeJS.Process & { binding(name: string): object };
  // Under --pending-deprecation, Node would warn the user of a call that is not theirs.
  const silenced = !process.noDeprecation && Reflect.set(process, 'noDeprecation', true);
  try {
    return inside.binding(name);
  } catch {
    return undefined;
  } finally {
    if (silenced) Reflect.deleteProperty(process, 'noDeprecation');
  }
}
