/**
 * The code of engine/main.ts and all that it imports, as a script that declares `engine` and then runs `statement`.
 * The build fills it in (scripts/build/pac-engine.js), so PAC runs only from dist/. It is no constant, since
 * webpack would copy one to each place that uses it.
 */
export function engineSourceWith(statement: string): string {
  return statement;
}
