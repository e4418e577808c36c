const AWAY = [408, 429, 502, 503, 504];

/** An HTTP date, in any of its three forms. The oldest names no zone, and is in GMT too. */
function dateIn(header: string): number {
  if (/^\w{3} \w{3} [ \d]?\d \d\d:\d\d:\d\d \d{4}$/.test(header)) return Date.parse(`${header} GMT`);
  return /GMT$/.test(header) ? Date.parse(header) : NaN;
}

/** `Retry-After` is a number of seconds or a date. */
function retryAfterMs(header: string): number | undefined {
  const ms = /^\d+(\.\d+)?$/.test(header) ? Number(header) * 1000 : dateIn(header) - Date.now();
  return Number.isFinite(ms) ? Math.max(0, Math.ceil(ms)) : undefined;
}

/** What a failure says about asking again. */
export interface Signs {
  /** Set when the other side was away or too busy to answer, so that the same request may work later. */
  outage?: true;
  /** How long the other side asked to be left alone. */
  retryAfterMs?: number;
  /** Set when the other side said "too many requests". */
  throttled?: true;
  /** Set when the other side refused the credentials. */
  unauthorized?: true;
  /** Set when it took them, and will not let them do this. */
  forbidden?: true;
}

export function signsOf(status: number, retryAfter?: string | string[] | null): Signs {
  if (status === 401) return { unauthorized: true };
  const ms = retryAfterMs(String(retryAfter ?? '').trim());
  // Some APIs, GitHub's among them, answer a rate limit with 403 and a time to come back.
  const throttled = status === 429 || (status === 403 && ms !== undefined);
  if (!throttled && !AWAY.includes(status)) return status === 403 ? { forbidden: true } : {};
  return { outage: true, retryAfterMs: ms, throttled: throttled || undefined };
}
