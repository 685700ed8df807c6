/** Finds a private symbol of Node or undici by its description. */
export function symbolOf(object: object, description: string): symbol | undefined {
  return Object.getOwnPropertySymbols(object).find((symbol) => symbol.description === description);
}

/** Reads a field that is kept under a private symbol. */
export function hidden(object: object, description: string): unknown {
  const symbol = symbolOf(object, description);
  return symbol && (object as Record<symbol, unknown>)[symbol];
}
