import build from '@jitl/quickjs-singlefile-cjs-release-sync';
import {
  type QuickJSContext,
  type QuickJSHandle,
  type QuickJSSyncVariant,
  newQuickJSWASMModuleFromVariant,
  newVariant,
} from 'quickjs-emscripten-core';
import { canonicalHost } from '../../../settings/host';
import { parseIp } from '../../ip';
import { HELPERS, LEGACY_REGEXP, mayUseLegacyRegExp } from './helpers';
import { type Lookup, OWN_ADDRESSES, type Outcome } from './protocol';

const MEMORY_LIMIT_BYTES = 128 * 1024 * 1024;
/** Most of the 5 MiB stack of this QuickJS build, since each `else if` of a chain takes a parser frame. */
const STACK_LIMIT_BYTES = 4 * 1024 * 1024;
const WASM_PAGE_BYTES = 64 * 1024;
const SCRIPT_NAME = 'proxy.pac';
/** Chromium calls only `FindProxyForURL`. Windows also knows scripts that have only the `Ex` form. */
const ENTRY = "(typeof FindProxyForURL === 'function' ? FindProxyForURL : FindProxyForURLEx)";

declare const WebAssembly: { Memory: new (limits: { initial: number; maximum: number }) => never };

/** What differs between the worker thread and the program's own. */
export interface Limits {
  /** How long one run may compute, on `clock`. */
  readonly timeMs: number;
  readonly clock: () => number;
  /** Ends the message for a script that runs out of time or stack. */
  readonly note: string;
}

/** The state of one run of a script's code. */
interface Run {
  readonly lookup: Lookup;
  readonly answers: Map<string, string>;
  /** Set when the code first runs, so that compiling it does not count. */
  deadline: number | undefined;
  interrupted?: 'stopped' | 'late';
}

/**
 * A QuickJS engine in its own WebAssembly memory, which shares no object with Node. It is never
 * disposed of by hand: the garbage collector takes the whole memory at once.
 */
export class Sandbox {
  /** The engine ran out of memory or stack, and may not be used again. */
  isDamaged = false;
  readonly #context: QuickJSContext;
  readonly #limits: Limits;
  #run: Run = { lookup: () => '', answers: new Map(), deadline: Infinity };

  static async create(limits: Limits): Promise<Sandbox> {
    // QuickJS cannot count its allocations in this build, so the limit is on the memory itself.
    const wasmMemory = new WebAssembly.Memory({
      initial: 256,
      maximum: MEMORY_LIMIT_BYTES / WASM_PAGE_BYTES,
    });
    const variant = newVariant(build as unknown as QuickJSSyncVariant, { wasmMemory });
    return new Sandbox((await newQuickJSWASMModuleFromVariant(variant)).newContext(), limits);
  }

  private constructor(context: QuickJSContext, limits: Limits) {
    this.#context = context;
    this.#limits = limits;
    context.runtime.setMaxStackSize(STACK_LIMIT_BYTES);
    context.runtime.setInterruptHandler(() => this.#mustEnd());
    const bridge = context.newFunction('host', (...handles) => {
      const [question = '', first = '', second = ''] = handles.map((handle) => context.getString(handle));
      const answer = this.#answer(question, first, second);
      return answer === undefined ? context.undefined : context.newString(answer);
    });
    context.setProp(context.global, '__host', bridge);
    this.#define(HELPERS);
  }

  #define(library: string): void {
    this.#context.unwrapResult(this.#context.evalCode(library, 'helpers.js', { type: 'global' })).dispose();
  }

  /** Runs the script's top level. */
  load(script: string, lookup: Lookup): Outcome {
    if (mayUseLegacyRegExp(script)) this.#define(LEGACY_REGEXP);
    // QuickJS takes only LF as the end of a line when it counts them.
    const loaded = this.#evaluate(script.replace(/\r\n?/g, '\n'), SCRIPT_NAME, lookup);
    if (loaded.kind !== 'done') return loaded;
    const types = this.#evaluate('typeof FindProxyForURL + typeof FindProxyForURLEx', 'call.js', lookup);
    if (types.kind !== 'done' || types.result?.includes('function')) return types;
    return { kind: 'failed', problem: 'defines no FindProxyForURL function' };
  }

  find(url: string, host: string, lookup: Lookup): Outcome {
    const call = `${ENTRY}.call(this, ${JSON.stringify(url)}, ${JSON.stringify(host)})`;
    return this.#evaluate(call, 'call.js', lookup);
  }

  #evaluate(code: string, name: string, lookup: Lookup): Outcome {
    const context = this.#context;
    this.#run = { lookup, answers: new Map(), deadline: undefined };
    try {
      const result = context.evalCode(code, name, { type: 'global' });
      try {
        if (this.#run.interrupted === 'stopped') return { kind: 'stopped' };
        if (result.error) return { kind: 'failed', problem: this.#describe(result.error) };
        const isString = context.typeof(result.value) === 'string';
        return { kind: 'done', result: isString ? context.getString(result.value) : undefined };
      } finally {
        result.dispose();
      }
    } catch {
      // It came from the engine itself, such as the end of the thread's own stack.
      this.isDamaged = true;
      return { kind: 'failed', problem: `ran out of stack or memory${this.#limits.note}` };
    }
  }

  /** Whether to end the run, with an error that no script can catch. QuickJS asks every 10,000 steps. */
  #mustEnd(): boolean {
    const run = this.#run;
    const time = this.#limits.clock();
    run.deadline ??= time + this.#limits.timeMs;
    if (time > run.deadline) run.interrupted ??= 'late';
    return run.interrupted !== undefined;
  }

  #answer(question: string, first: string, second: string): string | undefined {
    if (question === 'inPrefix') return isInPrefix(first, second) ? 'yes' : '';
    if (question === 'sort') return sortAddresses(first);
    if (question === 'literal') return literalOf(first) ?? '';
    if (question === 'own') return this.#lookUp(OWN_ADDRESSES);
    return this.#run.answers.get(first) ?? literalOf(first) ?? this.#lookUp(first);
  }

  /** Asks for each name once a run. The wait does not count as the script's time. */
  #lookUp(name: string): string | undefined {
    const run = this.#run;
    const { clock } = this.#limits;
    const asked = clock();
    const answer = run.answers.get(name) ?? run.lookup(name);
    if (run.deadline !== undefined) run.deadline += clock() - asked;
    if (answer === undefined) run.interrupted = 'stopped';
    else run.answers.set(name, answer);
    return answer;
  }

  #describe(handle: QuickJSHandle): string {
    const { timeMs, clock, note } = this.#limits;
    const isLate = this.#run.interrupted === 'late';
    // Reading the error can run the script's getters, so it gets a short limit of its own.
    this.#run = { lookup: () => '', answers: new Map(), deadline: clock() + 20 };
    const thrown = this.#context.dump(handle) as
      { name?: string; message?: string; stack?: string } | null | undefined;
    const line = new RegExp(`${SCRIPT_NAME}:(\\d+)`).exec(String(thrown?.stack))?.[1];
    const where = line ? ` at line ${line}` : '';
    const limit = timeMs < 1000 ? `${timeMs} ms` : `${timeMs / 1000} s`;
    if (isLate) return `did not finish in ${limit} and was stopped${where}${note}`;
    // With no memory left for an error, QuickJS throws null.
    if (thrown === null || /out of memory/.test(thrown?.message ?? '')) {
      this.isDamaged = true;
      return `ran out of memory${where} (the limit is ${MEMORY_LIMIT_BYTES >> 20} MiB)`;
    }
    const what =
      thrown?.message === undefined ? String(JSON.stringify(thrown)) : `${thrown.name}: ${thrown.message}`;
    return `failed${where} (${what.slice(0, 200)})`;
  }
}

/**
 * The usual spelling of an IP address, or undefined for other text. As in a URL, `127.1` and `0x7f.0.0.1` are
 * addresses. Brackets and zones are not allowed.
 */
function literalOf(text: string): string | undefined {
  const host = /^[\da-fx.:]+$/i.test(text) ? canonicalHost(text) : undefined;
  return host !== undefined && parseIp(host) !== undefined ? host : undefined;
}

function valueOf(text: string): bigint | undefined {
  return parseIp(literalOf(text) ?? '');
}

/** Whether an address is in a CIDR block. Against IPv6, an IPv4 address counts in its IPv4-mapped form. */
function isInPrefix(address: string, prefix: string): boolean {
  const [, network = '', length] = /^\s*(\S*?)\s*\/\s*(\d+)\s*$/.exec(prefix) ?? [];
  const [value, base] = [valueOf(address), valueOf(network)];
  const free = (network.includes(':') ? 128 : 32) - Number(length);
  if (value === undefined || base === undefined || free < 0) return false;
  return value >> BigInt(free) === base >> BigInt(free);
}

/** IPv6 first, then IPv4, each ascending and as it was written. Empty if any entry is not an address. */
function sortAddresses(list: string): string {
  const ranked: [bigint, string][] = [];
  for (const address of list.replace(/[ \t]/g, '').split(';').filter(Boolean)) {
    const value = valueOf(address);
    if (value === undefined) return '';
    ranked.push([address.includes(':') ? value : value + (1n << 128n), address]);
  }
  return ranked
    .sort(([a], [b]) => Number(a - b))
    .map(([, address]) => address)
    .join(';');
}
