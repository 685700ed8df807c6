export type Undo = () => void;

// eslint-disable-next-line @typescript-eslint/no-explicit-any
type Method = (this: any, ...args: any[]) => unknown;

export interface Patch {
  /** False if there is no such method, or if the object is frozen. */
  readonly applied: boolean;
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
  const place = takeReserved(object, name);
  if (place) {
    const inner = patch(place.standIn, name, wrap);
    return { ...inner, undo: undoAll([place.release, inner.undo]) };
  }
  const methods = object as Record<string, Method | undefined>;
  let active = true;
  let wrapper: Method | undefined;
  let seen: Method | undefined;
  let restore: Undo | undefined;

  const apply = (): boolean => {
    const original = methods[name] as Fn | undefined;
    if (typeof original !== 'function') return false;
    const replacement = wrap(original);
    const value = function (this: unknown): unknown {
      // eslint-disable-next-line prefer-rest-params -- V8 passes `arguments` on without making an array
      return (active ? replacement : original).apply(this, arguments as never);
    };
    Object.defineProperties(value, { name: { value: original.name }, length: { value: original.length } });
    restore = replace(object, name, value);
    seen = methods[name];
    return seen === (wrapper = value);
  };
  const applied = apply();
  // A proxy object may take the change and still answer with a method of its own.
  if (!applied) restore?.();
  return {
    applied,
    undo(): void {
      active = false;
      if (methods[name] === wrapper) restore?.();
    },
    renew(): void {
      if (methods[name] === seen || !active) return;
      seen = methods[name];
      if (nativeText !== undefined && String(seen).includes(nativeText)) apply();
    },
  };
}

/** A method's place among the patches of other libraries, kept for a patch of ours that has yet to load. */
interface Place {
  readonly object: object;
  readonly name: string;
  /** Has the method that stood there. The later patch goes on this. */
  readonly standIn: Record<string, Method>;
  readonly release: Undo;
}

const reserved: Place[] = [];

/** Keeps a method's place for a later `patch()`, and calls `before` ahead of each call. False if it cannot be patched. */
export function reserve(object: object, name: string, before: () => void): boolean {
  const standIn = Object.create(null) as Place['standIn'];
  const { applied, undo } = patch(object, name, (original) => {
    standIn[name] = original;
    return function (this: unknown): unknown {
      before();
      // eslint-disable-next-line prefer-rest-params -- as above
      return (standIn[name] as Method).apply(this, arguments as never);
    };
  });
  if (applied) reserved.push({ object, name, standIn, release: undo });
  return applied;
}

function takeReserved(object: object, name: string): Place | undefined {
  const at = reserved.findIndex((place) => place.object === object && place.name === name);
  return at === -1 ? undefined : reserved.splice(at, 1)[0];
}

/** Gives up the places that no patch has taken. */
export function releaseReserved(): void {
  for (const place of reserved.splice(0)) place.release();
}

/** Sets a property as it was set before. One that was inherited becomes an own one that no listing shows. */
function replace(object: object, name: string, value: unknown): Undo {
  const before = Object.getOwnPropertyDescriptor(object, name);
  if (!before) return define(object, name, { value, writable: true });
  const original: unknown = Reflect.get(object, name);
  Reflect.set(object, name, value);
  return () => void Reflect.set(object, name, original);
}

/** Defines a property that is not enumerable, unless the object has one of that name that holds something. */
export function define(object: object, name: PropertyKey, descriptor: PropertyDescriptor): Undo {
  const before = Object.getOwnPropertyDescriptor(object, name);
  if (before && (before.value ?? before.get ?? before.set) !== undefined) return () => {};
  // With no prototype, so that nothing on `Object.prototype` counts as a part of it.
  const defined = { __proto__: null, configurable: true, enumerable: false, ...descriptor };
  Reflect.defineProperty(object, name, defined);
  return () =>
    void (before ? Reflect.defineProperty(object, name, before) : Reflect.deleteProperty(object, name));
}

export function undoAll(undos: Undo[]): Undo {
  return () => {
    for (const undo of undos.splice(0).reverse()) undo();
  };
}
