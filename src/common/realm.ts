import { Socket } from 'node:net';
import { lazy } from './lazy';

const loadVm = lazy(() => require('node:vm') as typeof import('node:vm'));

/** Whether we run in a context of our own, as each test file of Jest or Vitest does, and share Node's modules. */
export const isSandboxed: boolean = !(Socket instanceof Function);

/** The global object that Node's own modules see. */
export const nodesGlobal: typeof globalThis = isSandboxed
  ? (loadVm().runInThisContext('globalThis') as typeof globalThis)
  : globalThis;
