/** Finds a private symbol of Node or undici by its description. */
export function symbolOf(object: object, description: string): symbol | undefined {
  return Object.getOwnPropertySymbols(object).find((symbol) => symbol.description === description);
}

/** Reads a field that is kept under a private symbol. */
export function hidden(object: object, description: string): unknown {
  const symbol = symbolOf(object, description);
  return symbol && (object as Record<symbol, unknown>)[symbol];
}

/** Whether one of the nearest `depth` callers is in a file of Node's own, such as `node:https`. */
export function isCalledFrom(file: string, depth: number): boolean {
  const { stackTraceLimit, prepareStackTrace } = Error;
  const holder: { stack?: NodeJS.CallSite[] } = {};
  try {
    Error.stackTraceLimit = depth;
    Error.prepareStackTrace = (_, sites): unknown => sites;
    Error.captureStackTrace(holder, isCalledFrom);
    return holder.stack?.some((site) => site.getFileName() === file) ?? false;
  } finally {
    Object.assign(Error, { stackTraceLimit, prepareStackTrace });
  }
}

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
