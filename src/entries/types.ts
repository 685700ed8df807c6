// The types that `proxywide` and `proxywide/lite` both export.
export type { Handle } from '../bootstrap';
export type { ProxyErrorCode } from '../common/errors';
export type {
  ConnectMessage,
  ErrorMessage,
  ProxyWarningCode,
  RouteMessage,
  TunnelMessage,
} from '../common/events';
export type { Explanation } from '../routing/decision';
export type * from '../settings/options';
