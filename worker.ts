// A worker of your own: the same as `toolgate worker`, as a start for embedding one in an application.
import { settingsFromEnv, startToolgate } from 'toolgate/server';

const toolgate = await startToolgate(settingsFromEnv(process.argv[2]), { worker: true });
for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => void toolgate.stop());
