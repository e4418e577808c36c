import type { Sandbox, SandboxSettings } from '../../policy/manifest/sandbox.js';
import type { Invocation } from '../invocation.js';

/** One program to run, whichever engine runs it. */
export interface Job {
  argv: readonly string[];
  env?: Readonly<Record<string, string>> | undefined;
  stdin?: string | undefined;
  sandbox: Sandbox;
  /** The manifest's folder: where the program starts, and what relative paths are relative to. */
  baseDir: string;
  /** Files and folders to keep out of view besides the usual credential names, such as the data folder. */
  hide?: readonly string[] | undefined;
  /** Aborts at the tool's deadline. */
  signal: AbortSignal;
  afterwards: Invocation['afterwards'];
}

/** One entry of the file system that the program sees, all read-only. */
export type Mount =
  | { kind: 'bind' | 'link'; source: string; target: string }
  | { kind: 'empty_file' | 'empty_folder'; target: string };

/** A job with all that was prepared for it on the host. */
export interface Plan {
  argv: readonly string[];
  env: Readonly<Record<string, string>>;
  settings: SandboxSettings;
  cwd: string;
  mounts: readonly Mount[];
  /** What is shown for an `empty_file`. The default is `/dev/null`, a device, which `cp` and `git` refuse. */
  emptyFile?: string;
}

/** The process that an engine wants started. */
export interface Launch {
  argv: readonly string[];
  env: NodeJS.ProcessEnv;
  cwd?: string;
  uid?: number | undefined;
  /** Written to file descriptors 3, 4 and so on, for what must not show in an argv. */
  inputs?: readonly (string | Buffer)[];
  /** Set when the worker must measure the process tree. `depth` levels at its top are the sandbox's own. */
  watch?: { depth: number; settings: SandboxSettings };
  /** Run at the end, even if the worker has been killed. */
  cleanup?: readonly string[];
}

export type Cap = 'memory' | 'cpu' | 'processes' | 'output' | 'temp';

export type Ending = { stdout: string; stderr: string } & (
  | { how: 'exited'; code: number; isUtf8: boolean }
  | { how: 'crashed' | 'not_started'; reason: string }
  | { how: 'capped'; cap: Cap }
  | { how: 'deadline' }
);

/** The bridge to the proxy is a Node.js process, whose threads the kernel counts with the program's. */
export const BRIDGE_THREADS = 12;
