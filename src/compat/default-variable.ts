import { type Undo, define } from '../common/patch';

/**
 * Gives a variable a default, on the prototype of `process.env`. It is in no listing and no child's environment,
 * and a real variable hides it.
 */
export function defaultVariable(name: string, get: () => string | undefined): Undo {
  const defaults = Object.getPrototypeOf(process.env) as object | null;
  // The program has replaced `process.env` with a plain object.
  if (defaults === null || Object.getPrototypeOf(defaults) === null) return () => {};
  // Where `process.env` is an ordinary object, as under Jest, an assignment comes here.
  function set(this: object, value: unknown): void {
    Object.defineProperty(this, name, { value, writable: true, enumerable: true, configurable: true });
  }
  return define(defaults, name, { get, set });
}
