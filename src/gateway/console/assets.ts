import { readdirSync, readFileSync } from 'node:fs';
import { extname, join, sep } from 'node:path';
import { fileURLToPath } from 'node:url';
import type { FastifyInstance, FastifyReply } from 'fastify';
import { notFound } from '../../api/error.js';
import { hashToken } from '../../store/keyring.js';

// Through the package's root, so that this finds the compiled files also when it is run from src/.
const FOLDER = fileURLToPath(new URL('../../../dist', import.meta.url));
/** The modules that the page shares with the server. ESLint lets it import no others. */
const SHARED = ['policy/values/invisible.js'];
const TYPES: Record<string, string> = {
  '.html': 'text/html; charset=utf-8',
  '.css': 'text/css; charset=utf-8',
  '.js': 'text/javascript; charset=utf-8',
  '.svg': 'image/svg+xml',
};

interface Asset {
  type: string;
  body: string;
  etag: string;
}

/** A request picks from this table, and so never names a path on disk. */
function readAssets(): Map<string, Asset> {
  const assets = new Map<string, Asset>();
  const pages = readdirSync(join(FOLDER, 'console'), { recursive: true, encoding: 'utf8' });
  for (const name of [...pages.map((page) => join('console', page)), ...SHARED]) {
    const type = TYPES[extname(name)];
    if (!type) continue;
    const body = readFileSync(join(FOLDER, name), 'utf8');
    assets.set(name.replaceAll(sep, '/'), { type, body, etag: `"${hashToken(body).slice(0, 24)}"` });
  }
  return assets;
}

export function registerAssets(app: FastifyInstance): void {
  let assets: Map<string, Asset> | undefined;
  const send = (name: string, reply: FastifyReply): FastifyReply => {
    assets ??= readAssets();
    const asset = assets.get(name) ?? assets.get(`console/${name}`);
    if (!asset) throw notFound('file');
    reply.headers({ 'cache-control': 'no-cache', etag: asset.etag });
    if (reply.request.headers['if-none-match'] === asset.etag) return reply.code(304).send();
    return reply.type(asset.type).send(asset.body);
  };
  app.get('/', (_, reply) => send('index.html', reply));
  app.get<{ Params: { '*': string } }>('/console/assets/*', ({ params }, reply) => send(params['*'], reply));
}
