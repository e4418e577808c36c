import { spawn, type ChildProcessWithoutNullStreams } from 'node:child_process';
import { once } from 'node:events';
import { delimiter, resolve } from 'node:path';
import {
  deserializeMessage,
  SdkError,
  SdkErrorCode,
  serializeMessage,
  type JSONRPCMessage,
  type Transport,
} from '@modelcontextprotocol/client';
import { getDefaultEnvironment } from '@modelcontextprotocol/client/stdio';
import type { McpServer } from '../../policy/manifest/actions.js';
import { keptExact, linesOf } from './wire.js';

const GRACE_MS = 1000;
const STDERR_KEPT = 2000;

// Waits on a pipe that only this process holds open, so it fires however this process ends, even by SIGKILL.
const REAPER = 'read _; kill -TERM -"$1" && sleep 1 && kill -KILL -"$1"';

/**
 * A server as a child process. Unlike the SDK's transport, it ends the server's own children too (`npx` has one),
 * does so even if the worker is killed, and survives an answer that is too large.
 */
export class LocalTransport implements Transport {
  onclose?: () => void;
  onerror?: (error: Error) => void;
  onmessage?: (message: JSONRPCMessage) => void;
  #child?: ChildProcessWithoutNullStreams;
  #ended: Promise<unknown> = Promise.resolve();
  #reap = (): void => undefined;
  #stderr = '';
  #exit?: string;

  constructor(
    private readonly spec: McpServer,
    private readonly baseDir: string,
  ) {}

  /** How it ended and the last that it wrote, for operators. */
  get lastWords(): string {
    // Half of a secret would not be recognized, and so not masked.
    const whole = this.#stderr.length < STDERR_KEPT ? this.#stderr : this.#stderr.replace(/^\S+/, '');
    return [this.#exit, whole.trim()].filter(Boolean).join(': ');
  }

  async start(): Promise<void> {
    const { command = '', args, cwd = '.', env } = this.spec;
    const inherited = getDefaultEnvironment();
    const PATH = [inherited.PATH, resolve(this.baseDir, 'node_modules/.bin')].filter(Boolean).join(delimiter);
    const child = spawn(command, args, {
      cwd: resolve(this.baseDir, cwd),
      env: { ...inherited, PATH, ...env },
      detached: true,
    });
    child.on('error', () => undefined);
    if (child.pid === undefined) return void (await once(child, 'spawn'));

    const reaper = spawn('/bin/sh', ['-c', REAPER, 'toolgate-reaper', String(child.pid)], {
      stdio: ['pipe', 'ignore', 'ignore'],
      env: { PATH: '/usr/bin:/bin' },
      detached: true,
    });
    reaper.on('error', () => (this.#reap = () => void child.kill('SIGKILL')));
    this.#reap = () => void reaper.stdin.destroy();
    this.#child = child;
    child.stdin.on('error', () => undefined);
    child.stderr.on('data', (chunk) => (this.#stderr = (this.#stderr + String(chunk)).slice(-STDERR_KEPT)));
    const exited = new Promise<void>((done) =>
      child.once('exit', (code, signal) => {
        this.#exit = `it exited with ${signal ?? `status ${code}`}`;
        this.#reap();
        // A grandchild that left the group could hold the pipe open for ever.
        setTimeout(() => [child.stdout, child.stderr].forEach((pipe) => pipe.destroy()), GRACE_MS).unref();
        done();
      }),
    );
    // A server that has closed its output can never answer, whether or not it has exited.
    const silent = this.#read(child).then(() => this.#reap());
    this.#ended = Promise.all([exited, silent]).then(() => this.onclose?.());
  }

  send(message: JSONRPCMessage): Promise<void> {
    if (!this.#child?.stdin.writable || this.#exit)
      return Promise.reject(new SdkError(SdkErrorCode.NotConnected, 'the server is not running'));
    this.#child.stdin.write(serializeMessage(message));
    return Promise.resolve();
  }

  async close(): Promise<void> {
    this.#child?.stdin.end();
    const timer = setTimeout(this.#reap, GRACE_MS);
    await this.#ended;
    clearTimeout(timer);
  }

  async #read({ stdout }: ChildProcessWithoutNullStreams): Promise<void> {
    try {
      for await (const line of linesOf(stdout)) this.#deliver(line);
    } catch (error) {
      this.onerror?.(error as Error);
    }
  }

  #deliver(line: string): void {
    try {
      this.onmessage?.(deserializeMessage(keptExact(line)));
    } catch (error) {
      // Many servers print a banner or a log line among their messages.
      this.onerror?.(error as Error);
    }
  }
}
