import pino, { type Logger } from 'pino';

/** JSON lines on standard error, so that standard output is free for a command's answer. */
export function createLog(fallback: pino.LevelWithSilent = 'info', env = process.env): Logger {
  const level = env.TOOLGATE_LOG_LEVEL?.toLowerCase() || fallback;
  const levels = [...Object.keys(pino.levels.values), 'silent'];
  if (!levels.includes(level)) throw new Error(`TOOLGATE_LOG_LEVEL must be one of ${levels.join(', ')}`);
  return pino(
    { level, timestamp: pino.stdTimeFunctions.isoTime, formatters: { level: (label) => ({ level: label }) } },
    process.stderr,
  );
}
