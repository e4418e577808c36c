import { accessSync, constants } from 'node:fs';
import { delimiter, join } from 'node:path';
import { execFileSync } from 'node:child_process';
import { ROOT } from './project.js';

// Loaded by Node itself: Jest's module loader takes many seconds over this package.
const { chromium } = process.getBuiltinModule('module').createRequire(import.meta.url)('playwright-core');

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
  if (process.platform !== 'linux' || process.arch !== 'x64') throw new Error(ADVICE);
  const script = `
    const { default: chromium } = await import('@sparticuz/chromium');
    const executablePath = await chromium.executablePath();
    const { LD_LIBRARY_PATH, FONTCONFIG_PATH } = process.env;
    console.log(JSON.stringify({ executablePath, env: { LD_LIBRARY_PATH, FONTCONFIG_PATH } }));`;
  // It unpacks its libraries only where it believes that it is on AWS Lambda, and it changes the environment.
  const options = { cwd: ROOT, env: { ...process.env, AWS_EXECUTION_ENV: 'AWS_Lambda_nodejs20.x' } };
  const found = JSON.parse(
    String(execFileSync(process.execPath, ['--input-type=module', '-e', script], options)),
  );
  return { ...found, env: { ...process.env, ...found.env } };
}

/** From CHROMIUM_PATH, else from PATH, else the packaged one. It can reach nothing but loopback. */
export async function launchBrowser() {
  const folders = (process.env.PATH ?? '').split(delimiter);
  const usual = [...NAMES.flatMap((name) => folders.map((folder) => join(folder, name))), ...APPS];
  const executablePath = process.env.CHROMIUM_PATH || usual.find(isExecutable);
  try {
    return await chromium.launch({
      ...(executablePath ? { executablePath } : packagedChromium()),
      args: FLAGS,
    });
  } catch (error) {
    throw new Error(`${ADVICE}\n${error.message}`, { cause: error });
  }
}
