import type { FastifyInstance } from 'fastify';
import type { Gate } from '../../client/direct/gate.js';

export const registerConsole: (app: FastifyInstance, gate: Gate) => void | Promise<void> = () => undefined;
