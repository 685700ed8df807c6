import { type ChildProcess, spawn } from 'node:child_process';
import { join } from 'node:path';
import { codeOf } from '../../common/errors';
import { rawVariable, withVariables } from '../../settings/variables';
import { complain } from '../output';
import {
  KEEPER_ARGUMENT,
  type KeeperOptions,
  type KeeperStatus,
  type Ready,
  type RelayAccess,
} from './messages';

/** Node's flags that open a debugging port, which is meant for the command. */
const INSPECT = /(?<!\S)--inspect\S*/g;

/**
 * `run`'s handle on its keeper: the process that holds the relay and the temporary files. Being a process of its
 * own, it can stay for a download or daemon while `run` ends with the command, and no Ctrl-C reaches it.
 */
export class KeeperProcess {
  readonly #child: ChildProcess;
  readonly #ready: Promise<Ready | undefined>;
  /** Resolves to how it ended. */
  readonly #ended: Promise<unknown>;
  #state: 'starting' | 'serving' | 'staying' | 'leaving' = 'starting';

  constructor(options: KeeperOptions) {
    const flags = process.execArgv.filter((flag) => !flag.startsWith('--inspect'));
    this.#child = spawn(process.execPath, [...flags, join(__dirname, 'cli.js'), KEEPER_ARGUMENT], {
      env: withVariables(process.env, { NODE_OPTIONS: rawVariable('NODE_OPTIONS')?.replace(INSPECT, '') }),
      // It gets none of our streams: a pipe that it held open would keep the reader waiting.
      stdio: ['ignore', 'pipe', 'pipe', 'ipc'],
      detached: true,
      windowsHide: true,
    });
    this.#child.stdout?.on('data', (text: Buffer) => process.stdout.write(text));
    this.#child.stderr?.on('data', (text: Buffer) => process.stderr.write(text));
    this.#ended = new Promise((resolve) => {
      this.#child
        .on('error', (error) => resolve(codeOf(error)))
        .on('exit', (code, signal) => resolve(signal ?? code));
    });
    void this.#ended.then((how) => {
      if (this.#state === 'serving')
        complain(`the relay has ended (${String(how)}), so the command has lost its proxy. Run it again.`);
    });
    this.#ready = this.#ask<Ready>(options);
  }

  /** Resolves when the relay listens. */
  async ready(): Promise<RelayAccess | undefined> {
    const ready = await this.#ready;
    if (!ready)
      throw new Error(`cannot start the relay (${String(await this.#ended)}); the command was not run`);
    this.#state = 'serving';
    return ready.relay;
  }

  /** Resolves to whether something that the command started is still running. */
  async commandEnded(): Promise<boolean> {
    const status = await this.#ask<KeeperStatus>({});
    this.#state = status?.stays ? 'staying' : 'leaving';
    return status?.isOutlived === true;
  }

  /** Lets the keeper go. If nothing needs it, this waits until it has cleaned up. */
  async release(): Promise<void> {
    if (this.#state !== 'staying') this.#state = 'leaving';
    if (this.#child.connected) this.#child.disconnect();
    if (this.#state === 'leaving') await this.#ended;
    this.#child.stdout?.destroy();
    this.#child.stderr?.destroy();
    this.#child.unref();
  }

  /** Resolves to the keeper's answer, or to undefined if it has ended. */
  #ask<Answer>(message: object): Promise<Answer | undefined> {
    return new Promise((resolve) => {
      this.#child.once('message', (answer) => resolve(answer as Answer));
      void this.#ended.then(() => resolve(undefined));
      if (this.#child.connected) this.#child.send(message, () => {});
    });
  }
}
