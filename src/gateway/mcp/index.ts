import type { FastifyInstance } from 'fastify';
import type { Gate } from '../../client/direct/gate.js';

export const registerMcp: (app: FastifyInstance, gate: Gate) => void | Promise<void> = () => undefined;
