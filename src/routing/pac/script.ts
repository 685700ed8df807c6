import { Network } from './network';
import { type Host, Sandbox, ScriptError } from './sandbox';

const MAX_LOOKUPS = 50;

const ENTRY = "(typeof FindProxyForURLEx === 'function' ? FindProxyForURLEx : FindProxyForURL)";

/** A PAC script, compiled once. */
export class PacScript {
  readonly text: string;
  readonly #network = new Network();
  #sandbox: Promise<Sandbox> | undefined;

  constructor(text: string) {
    // QuickJS takes only LF as the end of a line when it counts them.
    this.text = text.replace(/\r\n?/g, '\n');
  }

  /** Rejects with a `ScriptError` if the script cannot be used. */
  compile(): Promise<Sandbox> {
    return (this.#sandbox ??= this.#withLookups(async (host) => {
      const sandbox = await Sandbox.create();
      if (!sandbox.load(this.text, host)) return undefined;
      const types = sandbox.evaluate('typeof FindProxyForURL + typeof FindProxyForURLEx', host);
      if (!String(types?.value).includes('function'))
        throw new ScriptError('defines no FindProxyForURL function');
      return sandbox;
    }));
  }

  async find(url: string, hostname: string): Promise<string> {
    const call = `${ENTRY}(${JSON.stringify(url)}, ${JSON.stringify(hostname)})`;
    try {
      const { value } = await this.#withLookups(async (host) => (await this.compile()).evaluate(call, host));
      if (typeof value === 'string') return value;
      throw new ScriptError(
        `returned no string for ${hostname}; it must return "DIRECT" or "PROXY host:port"`,
      );
    } catch (error) {
      if (error instanceof ScriptError && error.fatal) this.#sandbox = undefined;
      throw error;
    }
  }

  /**
   * The DNS helpers are synchronous to the script, but must not block Node. So a run stops at the first
   * name that is not known yet, and starts again when the answer is in.
   */
  async #withLookups<T>(run: (host: Host) => Promise<T | undefined>): Promise<T> {
    const known = new Map<string, string>();
    for (let round = 0; round <= MAX_LOOKUPS; round++) {
      let awaited: Promise<unknown> | undefined;
      const result = await run((question, first, second) => {
        if (question !== 'resolve') return this.#network.ask(question, first, second);
        const answer = known.get(first) ?? this.#network.resolve(first);
        if (typeof answer === 'string') return answer;
        awaited = answer.then((addresses) => known.set(first, addresses));
        return undefined;
      });
      if (result !== undefined) return result;
      await awaited;
    }
    throw new ScriptError(`looked up more than ${MAX_LOOKUPS} names for one request`);
  }
}
