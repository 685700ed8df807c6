// Single files of the undici package, whose index takes three times as long to load and installs a global
// dispatcher. Where one of them has moved, the index serves.
import nodeModule from 'node:module';
import type * as undici from 'undici';

type Parts = Pick<typeof undici, 'Agent' | 'Pool' | 'Client' | 'buildConnector'> & {
  /** `request()`, `stream()` and the rest, which the index adds to every dispatcher. */
  dispatcherMethods?: object;
};

function load(): Parts {
  try {
    return {
      Agent: require('undici/lib/dispatcher/agent'),
      Pool: require('undici/lib/dispatcher/pool'),
      Client: require('undici/lib/dispatcher/client'),
      buildConnector: require('undici/lib/core/connect'),
      dispatcherMethods: require('undici/lib/api/index'),
    };
  } catch {
    // Not by `require`, which would put all of undici into a program's bundle.
    const from = typeof __filename === 'string' ? __filename : (process.argv[1] as string);
    return nodeModule.createRequire(from)('undici') as Parts;
  }
}

export const { Agent, Pool, Client, buildConnector, dispatcherMethods } = load();
