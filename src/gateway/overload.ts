import type { FastifyInstance, FastifyRequest } from 'fastify';
import { ToolgateError } from '../api/error.js';

export interface Capacity {
  /** Requests in progress, waiting ones included. Default 2,000. */
  maxRequests?: number;
  /** The bodies of those requests together. Default 128 MiB. */
  maxBodyBytes?: number;
}

/** Who a request has turned out to be from. `user` names a principal, or a person in the console. */
export interface Sender {
  isOperator: boolean;
  user?: string;
}

const PROBES = ['/healthz', '/readyz'];
/** The part of the capacity that each may use. The reserve comes on top, and is for operators. */
const SHARES = { gateway: 1, token: 1 / 4, user: 1 / 2, reserve: 1 / 4, 'key in reserve': 1 / 16 };
const LEAST_RESERVE = 8;
/** These find out who is asking before they read a body, so nobody else can keep a place in the reserve. */
const RESERVE_ROUTES = /^\/(v1\/|console\/api\/|metrics$)/;

const FULL = 'The gateway is at its capacity.';
const refusal = (why: string): ToolgateError =>
  new ToolgateError(503, 'overloaded', `${why} Nothing was done; try again shortly.`);

type Use = { requests: number; bytes: number };

/** What one request takes of each share. */
class Place {
  reserved = false;
  #taken: Map<string, Use> | undefined = new Map();

  constructor(
    private readonly inUse: Map<string, Use>,
    private readonly capacity: Required<Capacity>,
    private size: number,
  ) {}

  take(share: keyof typeof SHARES, whose = ''): boolean {
    const name = `${share} ${whose}`;
    if (this.#taken?.has(name)) return true;
    const used = this.inUse.get(name) ?? { requests: 0, bytes: 0 };
    const { maxRequests, maxBodyBytes } = this.capacity;
    const most = Math.max(maxRequests * SHARES[share], share.endsWith('reserve') ? LEAST_RESERVE : 1);
    // However large one request may be, a share has room for it.
    const fits =
      used.bytes + this.size <= maxBodyBytes * SHARES[share] || (share !== 'gateway' && !used.bytes);
    if (used.requests >= most || !fits || !this.#taken) return false;
    [used.requests, used.bytes] = [used.requests + 1, used.bytes + this.size];
    this.inUse.set(name, used);
    this.#taken.set(name, used);
    return true;
  }

  resize(size: number): void {
    for (const used of this.#taken?.values() ?? []) used.bytes += size - this.size;
    this.size = size;
  }

  leave(): void {
    this.resize(0);
    for (const [name, used] of this.#taken ?? []) if (--used.requests === 0) this.inUse.delete(name);
    this.#taken = undefined;
  }
}

const places = new WeakMap<FastifyRequest, Place>();

/** Throws if the sender, who has now been identified, has no room. */
export function takeShare(request: FastifyRequest, { isOperator, user }: Sender): void {
  const place = places.get(request);
  if (place?.reserved && !isOperator) throw refusal(FULL);
  if (place && user !== undefined && !place.take('user', user))
    throw refusal('This user has too many requests in progress.');
}

/**
 * Past its capacity the gateway refuses at once, before it reads a body, so its memory stays bounded. A session that is
 * over its share is refused before its token is looked up, so that it costs the database nothing.
 */
export function shedLoad(
  app: FastifyInstance,
  { maxRequests = 2000, maxBodyBytes = 128 * 1024 * 1024 }: Capacity,
  isKey: (token: string) => boolean,
): void {
  const inUse = new Map<string, Use>();
  app.addHook('onRequest', (request, reply, done) => {
    const { headers, method } = request;
    const { url = '', bodyLimit } = request.routeOptions;
    if (PROBES.includes(url)) return done();
    // A body of unknown length may be as long as its route allows, until it has been read.
    const size = headers['transfer-encoding']
      ? bodyLimit
      : Math.min(Number(headers['content-length'] ?? 0), bodyLimit);
    const place = new Place(inUse, { maxRequests, maxBodyBytes }, size);
    places.set(request, place);
    reply.raw.once('close', () => place.leave());

    const given = headers.authorization ?? headers['x-api-key'] ?? headers['api-key'] ?? '';
    const token = String(given).trim().split(' ').at(-1);
    const staff = token ? isKey(token) : headers.cookie !== undefined;
    if (token && !staff && !place.take('token', token))
      return done(refusal('This session has too many requests in progress.'));
    if (place.take('gateway')) return done();
    const mayReserve =
      staff && (RESERVE_ROUTES.test(url) || (method === 'GET' && /^\/($|console\/)/.test(url)));
    place.reserved =
      mayReserve && place.take('key in reserve', token || headers.cookie) && place.take('reserve');
    done(place.reserved ? undefined : refusal(FULL));
  });
  app.addHook('preHandler', (request, _, done) => {
    if (Buffer.isBuffer(request.body)) places.get(request)?.resize(request.body.length);
    done();
  });
}
