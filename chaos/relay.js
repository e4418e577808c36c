import { once } from 'node:events';
import { connect, createServer } from 'node:net';

/**
 * A loopback TCP relay: one link of the network. `reset` breaks every connection, old and new. `stall` holds all
 * bytes and delivers them when the link heals, even those of a sender that has since given up.
 *
 * @param {() => number} portOf Where to connect; asked each time, since a restarted gateway has a new port.
 * @param {(chunk: Buffer) => void} [onSent] Sees what the client sent, once it has been passed on.
 */
export async function startRelay(portOf, onSent) {
  const sockets = new Set();
  const cuts = new Set();
  let held = [];
  const isCut = (style) => [...cuts].some((cut) => cut.style === style);
  const pass = (step) => (isCut('stall') ? held.push(step) : step());

  function join(from, to, onPassed) {
    sockets.add(from);
    from.on('error', () => undefined);
    from.on('data', (chunk) =>
      pass(() => {
        if (!to.writable) return;
        to.write(chunk);
        onPassed?.(chunk);
      }),
    );
    from.on('close', () => {
      sockets.delete(from);
      pass(() => to.destroySoon());
    });
  }

  const server = createServer({ noDelay: true }, (client) => {
    if (isCut('reset')) return client.destroy();
    const upstream = connect({ port: portOf(), host: '127.0.0.1', noDelay: true });
    join(client, upstream, onSent);
    join(upstream, client);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const dropAll = () => sockets.forEach((socket) => socket.destroy());

  return {
    port: server.address().port,
    /** Returns the function that heals this cut. Cuts may overlap. */
    cut(style) {
      const cut = { style };
      cuts.add(cut);
      if (style === 'reset') dropAll();
      return () => {
        cuts.delete(cut);
        const steps = held;
        held = [];
        steps.forEach(pass);
      };
    },
    stop() {
      server.close();
      dropAll();
    },
  };
}
