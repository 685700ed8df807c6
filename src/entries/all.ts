// The root of the build. Each public entry point is a stub that asks for its module here, so all share one
// copy and only what is used runs.

// It takes the real clock as it loads, which has to be before the program runs.
import '../common/timers';

export const entries = {
  index: (): unknown => require('./index'),
  'global-agent': (): unknown => require('./global-agent'),
  socks: (): unknown => require('./socks'),
  cli: (): unknown => require('./cli'),
  register: (): unknown => require('./register'),
};
