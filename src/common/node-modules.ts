import { lazy } from './lazy';

// Node's networking modules, for code that loads at start-up. A program that makes no request never pays for them.

export const loadNet = lazy(() => require('node:net') as typeof import('node:net'));
export const loadHttp = lazy(() => require('node:http') as typeof import('node:http'));
export const loadHttps = lazy(() => require('node:https') as typeof import('node:https'));
