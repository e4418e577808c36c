import {
  accessSync,
  constants,
  existsSync,
  mkdtempSync,
  readFileSync,
  renameSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { delimiter, join } from 'node:path';
import { execFileSync } from 'node:child_process';
import { chromium } from 'playwright-core';
import { ROOT } from './project.js';

const NAMES = ['chromium', 'chromium-browser', 'google-chrome', 'google-chrome-stable'];
const APPS = ['Google Chrome', 'Chromium'].map((name) => `/Applications/${name}.app/Contents/MacOS/${name}`);
const ADVICE =
  'The console is tested in a real browser. Install Chromium (`apt-get install chromium`, or Google Chrome), or set CHROMIUM_PATH to one.';

const FLAGS = [
  '--disable-gpu',
  '--disable-quic',
  '--no-first-run',
  '--disable-background-networking',
  '--disable-component-update',
  '--disable-sync',
  '--no-proxy-server',
  '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost',
];

function isExecutable(path: string) {
  try {
    accessSync(path, constants.X_OK);
    return true;
  } catch {
    return false;
  }
}

/** The Chromium inside `@sparticuz/chromium`, with the libraries and fonts that a bare Linux lacks. */
function packagedChromium() {
  const { version } = JSON.parse(
    readFileSync(join(ROOT, 'node_modules/@sparticuz/chromium/package.json'), 'utf8'),
  );
  const folder = join(tmpdir(), `toolgate-chromium-${version}-${process.getuid()}`);
  if (!existsSync(folder)) unpackChromium(folder);
  return {
    executablePath: join(folder, 'chromium'),
    env: { ...process.env, LD_LIBRARY_PATH: join(folder, 'al2023/lib'), FONTCONFIG_PATH: folder },
  };
}

/** Ends in a rename, because several test files may do this at once. */
function unpackChromium(folder: string) {
  const draft = mkdtempSync(`${folder}-`);
  const script = "await (await import('@sparticuz/chromium')).default.executablePath()";
  // It unpacks its libraries only where it believes that it is on AWS Lambda.
  const env = { ...process.env, TMPDIR: draft, AWS_EXECUTION_ENV: 'AWS_Lambda_nodejs20.x' };
  try {
    execFileSync(process.execPath, ['--input-type=module', '-e', script], { cwd: ROOT, env });
    writeFileSync(
      join(draft, 'fonts.conf'),
      `<fontconfig><dir>${folder}/fonts</dir><cachedir>${folder}/font-cache</cachedir></fontconfig>`,
    );
    renameSync(draft, folder);
  } catch (error) {
    rmSync(draft, { recursive: true, force: true });
    if (!existsSync(folder)) throw error;
  }
}

function onPath(names: string[]) {
  const folders = (process.env.PATH ?? '').split(delimiter);
  return names.flatMap((name) => folders.map((folder) => join(folder, name))).find(isExecutable);
}

/** A headless shell comes first: it opens a page for a fraction of what a full browser spends on its window. */
function findChromium() {
  const installed = process.env.CHROMIUM_PATH || onPath(['chromium-headless-shell']);
  if (installed) return { executablePath: installed };
  if (process.platform === 'linux' && process.arch === 'x64') return packagedChromium();
  return { executablePath: onPath(NAMES) ?? APPS.find(isExecutable) };
}

/** It can reach nothing but loopback. */
export async function launchBrowser() {
  try {
    return await chromium.launch({ ...findChromium(), args: FLAGS });
  } catch (error) {
    throw new Error(`${ADVICE}\n${error.message}`, { cause: error });
  }
}
