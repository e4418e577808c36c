/** The host names that always mean this machine. Whether `*.localhost` does depends on the resolver. */
export const LOOPBACK: readonly string[] = ['localhost', '127.0.0.1', '[::1]'];
