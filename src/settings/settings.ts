export { Config as Settings } from './config';
export type { ProxySource, RankedSetting } from './variables';
