import type { Status } from '../policy/call/call.js';
import { badge, type Tone } from './dom.js';

export const STATUSES: Record<Status, { label: string; tone: Tone; meaning: string }> = {
  running: { label: 'Running', tone: 'plain', meaning: 'It is running.' },
  pending_approval: { label: 'Waiting', tone: 'warn', meaning: 'It waits for approval.' },
  succeeded: { label: 'Succeeded', tone: 'good', meaning: 'It ran.' },
  previewed: { label: 'Previewed', tone: 'plain', meaning: 'Only its preview ran.' },
  released: { label: 'Released', tone: 'good', meaning: 'The client was allowed to run it.' },
  denied: { label: 'Denied', tone: 'bad', meaning: 'Policy denied it. Nothing ran.' },
  rejected: { label: 'Rejected', tone: 'bad', meaning: 'It was rejected. Nothing ran.' },
  expired: { label: 'Expired', tone: 'plain', meaning: 'Nobody decided in time. Nothing ran.' },
  cancelled: { label: 'Cancelled', tone: 'plain', meaning: 'It was withdrawn. Nothing ran.' },
  failed: { label: 'Failed', tone: 'bad', meaning: 'The tool failed.' },
  in_doubt: { label: 'In doubt', tone: 'warn', meaning: 'Nobody knows whether it took effect.' },
  rolled_back: { label: 'Rolled back', tone: 'plain', meaning: 'It ran, and was undone.' },
};

export function statusBadge(status: Status): HTMLElement {
  return badge(STATUSES[status].label, STATUSES[status].tone);
}

export function isOpen(status: Status): boolean {
  return status === 'running' || status === 'pending_approval';
}

export function effectBadge(sideEffect: string): HTMLElement {
  const grave = sideEffect === 'destructive' || sideEffect === 'irreversible';
  return badge(sideEffect, grave ? 'bad' : sideEffect === 'write' ? 'warn' : 'plain');
}
