export interface Challenge {
  /** As the proxy wrote it. */
  readonly name: string;
  /** In lower case. */
  readonly scheme: string;
  /** The Base-64 that NTLM and Negotiate send in place of parameters. */
  token: string | undefined;
  readonly params: Map<string, string>;
}

/** What a login needs to know of a 407. */
export interface LoginDemand {
  /** By lower-case name. */
  readonly headers: ReadonlyMap<string, readonly string[]>;
  /** The connection may carry another request. */
  readonly persistent: boolean;
}

/** Reads `Proxy-Authenticate` values (RFC 9110, section 11.3). One value may hold several challenges. */
export function parseChallenges(values: readonly string[]): Challenge[] {
  const challenges: Challenge[] = [];
  for (const element of values.flatMap(splitList)) {
    const name = /^[\w-]+(?=$|\s+[^=\s])/.exec(element)?.[0];
    if (name) challenges.push({ name, scheme: name.toLowerCase(), token: undefined, params: new Map() });
    const rest = element.slice(name?.length).trimStart();
    const challenge = challenges.at(-1);
    if (!challenge || rest === '') continue;
    const [, key, value] = /^([\w*-]+)\s*=\s*([^=\s].*)$/s.exec(rest) ?? [];
    if (key && value) challenge.params.set(key.toLowerCase(), unquote(value));
    else if (name) challenge.token = rest;
  }
  return challenges;
}

/** Splits at the commas that are outside quotes, in one pass. */
function splitList(value: string): string[] {
  const elements: string[] = [];
  let start = 0;
  let isQuoted = false;
  for (let at = 0; at < value.length; at++) {
    if (isQuoted && value[at] === '\\') at++;
    else if (value[at] === '"') isQuoted = !isQuoted;
    else if (value[at] === ',' && !isQuoted) {
      elements.push(value.slice(start, at));
      start = at + 1;
    }
  }
  return [...elements, value.slice(start)].map((element) => element.trim());
}

function unquote(value: string): string {
  const isQuoted = value.length > 1 && value.startsWith('"') && value.endsWith('"');
  return isQuoted ? value.slice(1, -1).replace(/\\(.)/gs, '$1') : value;
}

/** A value for `Proxy-Authorization`. */
export interface Offer {
  readonly header: string;
  /** It opens a handshake, so the proxy will answer 407 and the request need not carry its body. */
  readonly opens?: boolean;
  /** It goes on with a handshake, and so must go on the same connection, which is logged in at the end. */
  readonly continues?: boolean;
  /** Only the proxy knows whether it is the handshake's last, as with a token of Negotiate. */
  readonly mayGoOn?: boolean;
}

/** One run of one scheme. `first` and `next` may throw to say why the scheme cannot be used. */
export interface Handshake {
  first(): Offer | Promise<Offer>;
  /** Goes on after a 407, given its challenge of this scheme. Undefined means that we were rejected. */
  next?(challenge: Challenge | undefined): Offer | undefined | Promise<Offer | undefined>;
  /** Frees what the system holds for it. */
  end?(): void;
}

/** The request that a login is for. */
export interface RequestLine {
  readonly method: string;
  readonly uri: string;
}
