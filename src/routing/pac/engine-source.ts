/**
 * The code of engine/main.ts and all that it imports, as a script that declares `engine`. The build fills it
 * in (scripts/build/pac-engine.js), so PAC runs only from dist/.
 */
export const ENGINE_SOURCE: string = '';
