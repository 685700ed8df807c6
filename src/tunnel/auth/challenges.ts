export interface Challenge {
  /** As the proxy wrote it. */
  readonly name: string;
  /** In lower case. */
  readonly scheme: string;
  /** The Base-64 that NTLM and Negotiate send in place of parameters. */
  token?: string;
  readonly params: Map<string, string>;
}

/** Reads `Proxy-Authenticate` values (RFC 9110, section 11.3). One value may hold several challenges. */
export function parseChallenges(values: readonly string[]): Challenge[] {
  const challenges: Challenge[] = [];
  for (const value of values) {
    for (const element of value.match(/(?:"(?:\\.|[^"\\])*"|[^,])+/g) ?? []) {
      const [, name, rest = ''] = /^\s*(?:([\w-]+)(?=\s*$|\s+[^=\s]))?\s*(.*?)\s*$/s.exec(element) ?? [];
      if (name) challenges.push({ name, scheme: name.toLowerCase(), params: new Map() });
      const challenge = challenges.at(-1);
      const [, key, quoted, bare] = /^([\w*-]+)\s*=\s*(?:"(.*)"|([^=].*))$/s.exec(rest) ?? [];
      if (!challenge || rest === '') continue;
      if (key) challenge.params.set(key.toLowerCase(), quoted?.replace(/\\(.)/g, '$1') ?? bare ?? '');
      else if (name) challenge.token = rest;
    }
  }
  return challenges;
}
