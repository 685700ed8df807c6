/** The newest major release of Node that the tests run on. */
const NEWEST_TESTED = 26;

/** The name of the runtime, if it is another that only imitates Node. None of its private parts is used. */
export const foreignRuntime: 'Bun' | 'Deno' | undefined = process.versions.bun
  ? 'Bun'
  : process.versions.deno
    ? 'Deno'
    : undefined;

/** Whether a private part that is present may be trusted without a trial. */
export const isTestedRelease: boolean =
  !foreignRuntime && parseInt(process.versions.node, 10) <= NEWEST_TESTED;

/** Whether it is also in its usual state as we load, with stack traces that can be asked for. */
export const isOrdinaryNode: boolean = isTestedRelease && Object.isExtensible(Error);
