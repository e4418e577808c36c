/** The signal that a waiting workflow gets. It has no payload, so it needs no shared codec and has nothing to forge. */
export function finishedSignal(callId: string): string {
  return `toolgate.finished.${callId}`;
}
