/**
 * The code of engine/main.ts and all that it imports, as a script that declares `engine`: compressed by Brotli, in
 * base64. The build fills it in (scripts/build.js), so PAC runs only from dist/. It is no constant, since
 * webpack would copy one to each place that uses it.
 */
export function packedEngine(): string {
  return '';
}
