/** Returns what `step` returns, or undefined if it throws. For a step whose failure only means "there is none". */
export function attempt<Result>(step: () => Result): Result | undefined {
  try {
    return step();
  } catch {
    return undefined;
  }
}
