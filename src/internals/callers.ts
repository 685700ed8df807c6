// Frames of Node's and undici's own functions, as a stack trace spells them. They are the last sign of who is
// calling, for a client that gives no other.

const FRAMES = {
  http: /node:(http|_http_client)\b/,
  https: /node:https\b/,
  http2: /\bconnect \(node:internal\/http2\/core\b/,
  undicisSocks: /\bcreateSocks5Connection\b/,
  undicisProxyAgent: /^(Socks5)?ProxyAgent\d*\.(dispatch|\[dispatch\]) /,
  startUp: /node:internal\/process\/pre_execution\b/,
  axios: /[\\/](axios|proxy-from-env)[\\/]/,
};

/** Whether one of the nearest `depth` frames is this caller's. */
export function isCalledFrom(caller: keyof typeof FRAMES, depth: number): boolean {
  const { stackTraceLimit, prepareStackTrace } = Error;
  const holder: { stack?: unknown } = {};
  // With frozen intrinsics neither takes, and the trace comes as text.
  Reflect.set(Error, 'stackTraceLimit', depth);
  Reflect.set(Error, 'prepareStackTrace', (_: Error, sites: unknown[]) => sites);
  try {
    Error.captureStackTrace(holder, isCalledFrom);
    const { stack } = holder;
    const frames: unknown[] = Array.isArray(stack) ? stack : String(stack).split('\n').slice(1);
    return frames.slice(0, depth).some((frame) => FRAMES[caller].test(String(frame)));
  } finally {
    Reflect.set(Error, 'stackTraceLimit', stackTraceLimit);
    Reflect.set(Error, 'prepareStackTrace', prepareStackTrace);
  }
}
