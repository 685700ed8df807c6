export type Undo = () => void;

// eslint-disable-next-line @typescript-eslint/no-explicit-any
type Method = (this: any, ...args: any[]) => unknown;

export interface Patch {
  readonly undo: Undo;
  /** Patches again if Node's own function is back, as after a mock that was loaded before us is removed. */
  readonly renew: () => void;
}

/**
 * Wraps a method. If another library has wrapped ours by the time of the undo, ours stays in place and
 * only passes calls on, so that theirs keeps working. `nativeText` is found in Node's own function alone.
 */
export function patch<Fn extends Method>(
  object: object,
  name: string,
  wrap: (original: Fn) => Fn,
  nativeText?: string,
): Patch {
  const methods = object as Record<string, Method>;
  let active = true;
  let original: Fn;
  let wrapper: Method;
  let seen: Method | undefined;

  const apply = (): void => {
    const inner = (original = methods[name] as Fn);
    const replacement = wrap(inner);
    seen =
      methods[name] =
      wrapper =
        function (this: unknown, ...args: unknown[]): unknown {
          return (active ? replacement : inner).apply(this, args);
        };
  };
  apply();
  return {
    undo(): void {
      active = false;
      if (methods[name] === wrapper) methods[name] = original;
    },
    renew(): void {
      if (methods[name] === seen || !active) return;
      seen = methods[name];
      if (nativeText !== undefined && String(seen).includes(nativeText)) apply();
    },
  };
}

/** Defines a property that is not enumerable, unless the object has a value or accessor of that name. */
export function define(object: object, name: string, descriptor: PropertyDescriptor): Undo {
  const before = Object.getOwnPropertyDescriptor(object, name);
  if (before && (before.value ?? before.get ?? before.set) !== undefined) return () => {};
  Object.defineProperty(object, name, { configurable: true, enumerable: false, ...descriptor });
  return () =>
    void (before ? Object.defineProperty(object, name, before) : Reflect.deleteProperty(object, name));
}

export function undoAll(undos: Undo[]): Undo {
  return () => {
    for (const undo of undos.splice(0).reverse()) undo();
  };
}
