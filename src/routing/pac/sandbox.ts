import type { QuickJSContext, QuickJSHandle, QuickJSSyncVariant } from 'quickjs-emscripten-core';
import { lazy } from '../../common/lazy';
import { monotonicNow } from '../../common/timers';
import { HELPERS } from './helpers';

const loadQuickjsEmscriptenCore = lazy(
  () => require('quickjs-emscripten-core') as typeof import('quickjs-emscripten-core'),
);

const TIME_LIMIT = 2000;
const MEMORY_LIMIT = 128 * 1024 * 1024;
const STACK_LIMIT = 256 * 1024;
const WASM_PAGE = 64 * 1024;
const SCRIPT_NAME = 'proxy.pac';

declare const WebAssembly: { Memory: new (limits: { initial: number; maximum: number }) => never };

/** Answers a helper's question. Undefined stops the run, whose result then does not count. */
export type Host = (question: string, first: string, second: string) => string | undefined;

/** The script is at fault. `fatal` means that the engine may be too damaged to use again. */
export class ScriptError extends Error {
  constructor(
    message: string,
    readonly fatal = false,
  ) {
    super(message);
  }
}

/**
 * A QuickJS engine in its own WebAssembly memory, which shares no object with Node. It is never
 * disposed of by hand: the garbage collector takes the whole memory at once.
 */
export class Sandbox {
  readonly #context: QuickJSContext;
  #host: Host = () => '';
  #deadline = Infinity;
  #stopped = false;

  static async create(): Promise<Sandbox> {
    const quickjs = loadQuickjsEmscriptenCore();
    const build = require('@jitl/quickjs-singlefile-cjs-release-sync') as { default: QuickJSSyncVariant };
    // QuickJS cannot count its allocations in this build, so the limit is on the memory itself.
    const wasmMemory = new WebAssembly.Memory({ initial: 256, maximum: MEMORY_LIMIT / WASM_PAGE });
    const engine = await quickjs.newQuickJSWASMModuleFromVariant(
      quickjs.newVariant(build.default, { wasmMemory }),
    );
    return new Sandbox(engine.newContext());
  }

  private constructor(context: QuickJSContext) {
    this.#context = context;
    context.runtime.setMaxStackSize(STACK_LIMIT);
    context.runtime.setInterruptHandler(() => this.#stopped || monotonicNow() > this.#deadline);
    const bridge = context.newFunction('host', (...handles) => {
      const [question = '', first = '', second = ''] = handles.map((handle) => context.getString(handle));
      const answer = this.#stopped ? undefined : this.#host(question, first, second);
      if (answer !== undefined) return context.newString(answer);
      this.#stopped = true;
      throw new Error('stopped');
    });
    context.setProp(context.global, '__host', bridge);
    context.unwrapResult(context.evalCode(HELPERS, 'helpers.js', { type: 'global' })).dispose();
  }

  /** Runs the script's top level. False if the host stopped it. */
  load(script: string, host: Host): boolean {
    return this.#run(script, SCRIPT_NAME, host) !== undefined;
  }

  /** Evaluates an expression. Undefined if the host stopped it. */
  evaluate(expression: string, host: Host): { value: unknown } | undefined {
    return this.#run(expression, 'call.js', host);
  }

  #run(code: string, name: string, host: Host): { value: unknown } | undefined {
    this.#host = host;
    this.#stopped = false;
    this.#deadline = monotonicNow() + TIME_LIMIT;
    try {
      const result = this.#context.evalCode(code, name, { type: 'global' });
      try {
        if (this.#stopped) return undefined;
        if (result.error) throw this.#describe(result.error);
        const type = this.#context.typeof(result.value);
        return { value: type === 'string' ? this.#context.getString(result.value) : { type } };
      } finally {
        result.dispose();
      }
    } catch (error) {
      // Anything else came from the engine itself, such as the end of Node's own stack.
      throw error instanceof ScriptError ? error : new ScriptError('ran out of stack or memory', true);
    }
  }

  #describe(handle: QuickJSHandle): ScriptError {
    const late = monotonicNow() > this.#deadline;
    // Reading the error can run the script's getters, so it gets a short limit of its own.
    this.#deadline = monotonicNow() + 100;
    const thrown = this.#context.dump(handle) as { name?: string; message?: string; stack?: string } | null;
    const line = new RegExp(`${SCRIPT_NAME}:(\\d+)`).exec(String(thrown?.stack))?.[1];
    const where = line ? ` at line ${line}` : '';
    if (late) return new ScriptError(`did not finish in ${TIME_LIMIT / 1000} s and was stopped${where}`);
    if (!thrown || /out of memory/.test(thrown.message ?? '')) {
      return new ScriptError(`ran out of memory${where} (the limit is ${MEMORY_LIMIT >> 20} MiB)`, true);
    }
    const what = thrown.message === undefined ? JSON.stringify(thrown) : `${thrown.name}: ${thrown.message}`;
    return new ScriptError(`failed${where} (${what.slice(0, 200)})`);
  }
}
