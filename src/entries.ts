// The root of the one built file, which loads several times faster than its parts would. Each public
// entry point is a stub that asks for its module here, so all share one copy and only what is used runs.

export const entries = {
  index: (): unknown => require('./index'),
  'global-agent': (): unknown => require('./global-agent'),
  socks: (): unknown => require('./socks'),
  cli: (): unknown => require('./cli/main'),
  register: (): unknown => require('./bootstrap'),
};
