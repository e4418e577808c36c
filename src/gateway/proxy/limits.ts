const MIB = 1024 * 1024;

export const MAX_REQUEST_BYTES = 32 * MIB;
export const MAX_DEPTH = 256;
/** Of user messages, of tool results and of tools, each. */
export const MAX_ITEMS = 10_000;
/** A whole reply, or one event of a stream. */
export const MAX_REPLY_BYTES = 16 * MIB;
export const MAX_STREAM_BYTES = 64 * MIB;
export const MAX_CALLS = 128;
