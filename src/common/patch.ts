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
  name: string | symbol,
  wrap: (original: Fn) => Fn,
  nativeText?: string,
): Patch {
  const place = reserved.find((kept) => kept.object === object && kept.name === name);
  if (place) {
    reserved = reserved.filter((kept) => kept !== place);
    return patchInPlace(place, wrap, nativeText);
  }
  const methods = object as Record<string | symbol, Method | undefined>;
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

/** A method's place among the patches of other libraries, which a trigger keeps for a patch of ours. */
export interface Place {
  readonly object: object;
  readonly name: string;
  readonly trigger: Method;
  /** What the trigger calls: the method that stood there, and later our patch of it. */
  method: Method;
}

let reserved: readonly Place[] = [];

/** Runs `install`, whose patches go into these places where they have one. The other places are given up. */
export function patchInPlaces<Result>(places: readonly Place[], install: () => Result): Result {
  reserved = places;
  try {
    return install();
  } finally {
    reserved.forEach(release);
    reserved = [];
  }
}

/** Puts a patch where the trigger is, or behind the trigger if another library has wrapped or frozen that. */
function patchInPlace<Fn extends Method>(
  place: Place,
  wrap: (original: Fn) => Fn,
  nativeText?: string,
): Patch {
  // A program may keep `fetch`, and compare it with the global one later.
  if (place.object === globalThis || !release(place)) {
    const behind = patch(place, 'method', wrap);
    return { ...behind, undo: undoAll([(): unknown => release(place), behind.undo]) };
  }
  const replacing = patch(place.object, place.name, wrap, nativeText);
  // For the call that fired the trigger, and for those who have kept a reference to it.
  place.method = Reflect.get(place.object, place.name) as Method;
  return replacing;
}

/** Takes the trigger away. False if it is no longer ours to take. */
function release({ object, name, trigger, method }: Place): boolean {
  return Reflect.get(object, name) === trigger && Reflect.set(object, name, method);
}

/** Sets a property as it was set before. One that was inherited becomes an own one that no listing shows. */
function replace(object: object, name: string | symbol, value: unknown): Undo {
  const before = Object.getOwnPropertyDescriptor(object, name);
  if (!before) return define(object, name, { value, writable: true });
  const original: unknown = Reflect.get(object, name);
  Reflect.set(object, name, value);
  return () => void Reflect.set(object, name, original);
}

/** Defines a property that is not enumerable, unless the object has one of that name that holds something. */
export function define(object: object, name: string | symbol, descriptor: PropertyDescriptor): Undo {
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
