import { configError } from '../common/errors';
import type { SocketPolicy } from './options';

const MAX_TIMER_MS = 2 ** 31 - 1;

/** A copy of an object's own fields with no prototype, so that a polluted `Object.prototype` adds no option to it. */
export function ownFields<Fields extends object>(fields: Fields): Fields {
  return Object.assign(Object.create(null) as Fields, fields);
}

export function parseTimeout(value: unknown, setting: string): number {
  const ms = typeof value === 'string' && /^\d+$/.test(value) ? Number(value) : value;
  if (typeof ms === 'number' && ms > 0) return Math.min(ms, MAX_TIMER_MS);
  throw configError(setting, 'it must be a positive number of milliseconds, such as 30000');
}

export function parseSocketPolicy(value: unknown, setting: string): SocketPolicy {
  const policy = typeof value === 'string' ? value.toLowerCase() : value;
  if (policy === 'direct' || policy === 'route' || policy === 'deny') return policy;
  throw configError(setting, 'it must be direct, route or deny');
}

export function parseSwitch(value: unknown, setting: string): boolean {
  if (/^(1|true|on|yes)$/i.test(String(value))) return true;
  if (/^(0|false|off|no)$/i.test(String(value))) return false;
  throw configError(setting, 'it must be true or false');
}
