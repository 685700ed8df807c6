/** A word that only `Socket.prototype.connect` of `lib/net.js` has in its text. Without it, a lost patch stays lost. */
export const CONNECT_TEXT = 'normalizedArgsSymbol';
