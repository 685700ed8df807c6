import { fieldsOf } from './http1/fields';
import type { ResponseHead } from './http1/head';

/** A proxy's own answer, to CONNECT or in a login. */
export interface Reply {
  readonly status: number;
  /** By lower-case name. */
  readonly headers: ReadonlyMap<string, readonly string[]>;
  /** The connection may carry another request. */
  readonly persistent: boolean;
  readonly head: ResponseHead;
}

export function replyOf(head: ResponseHead): Reply {
  const headers = new Map<string, string[]>();
  for (const { name, value } of fieldsOf(head.lines)) {
    const values = headers.get(name);
    if (values) values.push(value);
    else headers.set(name, [value]);
  }
  return { status: head.status, headers, persistent: head.persistentWithProxy, head };
}
