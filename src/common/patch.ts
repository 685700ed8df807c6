// Patches are permanent. Each patched method gets one wrapper for the life of the process, which runs the patch of
// whichever copy of the package is in charge. So nothing has to be put back, and a test runner that loads a new copy
// for each file does not pile them up.
import { EventEmitter } from 'node:events';

// eslint-disable-next-line @typescript-eslint/no-explicit-any
export type Method = (this: any, ...args: any[]) => unknown;

/** A method that has its wrapper. */
interface Slot {
  readonly original: Method;
  readonly wrapper: Method;
  /** What runs in place of the original, for each owner that has patched it. */
  readonly patches: WeakMap<object, Method>;
}

interface Registry {
  readonly slots: WeakMap<object, Map<PropertyKey, Slot>>;
  /** The owner whose patches run. */
  owner: object;
}

/** The two owners in this copy: the preload's first stage, and the hooks. */
const TRIGGERS = {};
const HOOKS = {};

/** The key under which the copies of the package in a process find the one that is running. */
export const RUNNING: unique symbol = Symbol.for('proxywide.running');

// It is kept on one of Node's modules, since the files of a test runner share those, and not their global object.
const REGISTRY = Symbol.for('proxywide.patches');

function sharedRegistry(): Registry {
  if (isUnpatched()) {
    const registry: Registry = { slots: new WeakMap(), owner: TRIGGERS };
    // Behind a function, so that inspecting an emitter does not go through it.
    define(EventEmitter, REGISTRY, { value: () => registry });
  }
  return (Reflect.get(EventEmitter, REGISTRY) as () => Registry)();
}

/** Whether no copy of the package has patched anything yet. */
export function isUnpatched(): boolean {
  return !Object.hasOwn(EventEmitter, REGISTRY);
}

/** Has this copy's patches run from now on. Returns true if they take over from another copy's. */
export function activatePatches(): boolean {
  const registry = sharedRegistry();
  const former = registry.owner;
  registry.owner = HOOKS;
  return former !== HOOKS && former !== TRIGGERS;
}

/** What is patched: the call of a method, or the assignment of a field that a prototype's instances get as their own. */
type Kind = 'call' | 'assignment';

/** Patches a method. Returns false if there is no such method, or if it cannot be replaced. */
export function patch<Fn extends Method>(
  object: object,
  name: PropertyKey,
  wrap: (original: Fn) => Fn,
  kind?: Kind,
): boolean {
  const slot = slotOf(object, name, kind);
  slot?.patches.set(HOOKS, wrap((slot.patches.get(HOOKS) ?? slot.original) as Fn));
  return slot !== undefined;
}

/**
 * Calls `before` ahead of each call of a method, or of each assignment, until the hooks are in charge. If it installs
 * them, their patch serves that very call.
 */
export function setTrigger(object: object, name: string, before: Method, kind?: Kind): boolean {
  const slot = slotOf(object, name, kind);
  slot?.patches.set(TRIGGERS, function (this: unknown, ...args) {
    before(args[0]);
    return (sharedRegistry().owner === TRIGGERS ? slot.original : slot.wrapper).apply(this, args);
  });
  return slot !== undefined;
}

/** Whether our wrapper is the method itself. Otherwise a library has wrapped it in turn, or has thrown it away. */
export function isOutermost(object: object, name: string): boolean {
  return sharedRegistry().slots.get(object)?.get(name)?.wrapper === Reflect.get(object, name);
}

/**
 * Returns a check that patches a method again if Node's own function is back, as after a mock that was loaded before us
 * is removed. `nativeText` is found in the text of that function alone.
 */
export function renewal(
  object: object,
  name: string,
  nativeText: string,
  patchAgain: () => void,
): () => void {
  let seen: unknown;
  return () => {
    if ((object as Record<string, unknown>)[name] === seen) return;
    seen = Reflect.get(object, name);
    if (!String(seen).includes(nativeText)) return;
    sharedRegistry().slots.get(object)?.delete(name);
    patchAgain();
  };
}

function slotOf(object: object, name: PropertyKey, kind: Kind = 'call'): Slot | undefined {
  const { slots } = sharedRegistry();
  const known = slots.get(object) ?? new Map<PropertyKey, Slot>();
  const slot = known.get(name) ?? (kind === 'call' ? wrapMethod : wrapAssignment)(object, name);
  if (slot) slots.set(object, known.set(name, slot));
  return slot;
}

function newSlot(original: Method): Slot {
  const registry = sharedRegistry();
  const patches = new WeakMap<object, Method>();
  const wrapper = function (this: unknown): unknown {
    // eslint-disable-next-line prefer-rest-params -- V8 passes `arguments` on without making an array
    return (patches.get(registry.owner) ?? original).apply(this, arguments as never);
  };
  Object.defineProperties(wrapper, { name: { value: original.name }, length: { value: original.length } });
  return { original, wrapper, patches };
}

function wrapMethod(object: object, name: PropertyKey): Slot | undefined {
  const original: unknown = Reflect.get(object, name);
  if (typeof original !== 'function') return undefined;
  const slot = newSlot(original as Method);
  // A method that was inherited becomes an own one that no listing shows.
  if (Object.hasOwn(object, name)) Reflect.set(object, name, slot.wrapper);
  else override(object, name, slot.wrapper);
  return Reflect.get(object, name) === slot.wrapper ? slot : undefined;
}

function wrapAssignment(prototype: object, name: PropertyKey): Slot | undefined {
  const slot = newSlot(plainSetter(name));
  return !(name in prototype) && define(prototype, name, { set: slot.wrapper }) ? slot : undefined;
}

/** A setter that gives the object an ordinary property, as the assignment would have without a setter. */
export function plainSetter(name: PropertyKey): (value: unknown) => void {
  return function (this: object, value) {
    define(this, name, { value, writable: true, enumerable: true });
  };
}

/** Defines a property, which no listing shows unless the descriptor says so. Returns false on a frozen object. */
export function define(object: object, name: PropertyKey, descriptor: PropertyDescriptor): boolean {
  // With no prototype, so that nothing on `Object.prototype` counts as a part of it.
  const whole = { __proto__: null, configurable: true, enumerable: false, ...descriptor };
  return Reflect.defineProperty(object, name, whole);
}

/** Gives one object a method of its own, which no listing shows. */
export function override(object: object, name: PropertyKey, value: unknown): void {
  define(object, name, { value, writable: true });
}

/** Returns a function that runs `install` at its first call alone. */
export function once(install: () => void): () => void {
  let hasRun = false;
  return () => {
    if (hasRun) return;
    hasRun = true;
    install();
  };
}
