import { EventEmitter } from 'node:events';

/** Whether we run in a context of our own, as each test file of Jest or Vitest does, and share Node's modules. */
export const isSandboxed: boolean = !(EventEmitter instanceof Function);

/** The global object that Node's own modules see. */
export const nodesGlobal: typeof globalThis = isSandboxed
  ? ((require('node:vm') as typeof import('node:vm')).runInThisContext('globalThis') as typeof globalThis)
  : globalThis;
