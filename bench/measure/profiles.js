import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

/** Adds a V8 profile to the end of another, joining the nodes that have the same stack. */
function append(whole, part) {
  const nodes = new Map(part.nodes.map((node) => [node.id, node]));
  const ids = new Map();
  const graft = (node, parent) => {
    const key = `${parent?.id} ${JSON.stringify(node.callFrame)}`;
    if (!whole.byStack.has(key)) {
      const id = whole.byStack.size + 1;
      whole.byStack.set(key, { id, callFrame: node.callFrame, hitCount: 0, children: [] });
      parent?.children.push(id);
    }
    const joined = whole.byStack.get(key);
    joined.hitCount += node.hitCount ?? 0;
    ids.set(node.id, joined.id);
    for (const child of node.children ?? []) graft(nodes.get(child), joined);
  };
  graft(part.nodes[0]);
  whole.samples = whole.samples.concat(part.samples.map((id) => ids.get(id)));
  // The first interval is the time that the profiler took to start.
  whole.timeDeltas = whole.timeDeltas.concat(part.timeDeltas.map((delta, index) => (index ? delta : 0)));
}

/** Profiles one case's rounds, into one file for each thread of each process. */
export class Profiles {
  #files = new Map();

  constructor(dir, name, processes) {
    Object.assign(this, { dir, name, processes });
    mkdirSync(dir, { recursive: true });
  }

  async start() {
    for (const child of Object.values(this.processes)) await child.ask('startProfile');
  }

  async stop() {
    for (const [part, child] of Object.entries(this.processes)) {
      for (const [thread, profile] of (await child.ask('stopProfile')).entries()) {
        const file = `${this.name}.${part}.${thread ? `thread-${thread}` : 'main'}.cpuprofile`;
        if (!this.#files.has(file))
          this.#files.set(file, { byStack: new Map(), samples: [], timeDeltas: [] });
        append(this.#files.get(file), profile);
      }
    }
  }

  write() {
    for (const [file, { byStack, samples, timeDeltas }] of this.#files) {
      const endTime = timeDeltas.reduce((sum, delta) => sum + delta, 0);
      const profile = { nodes: [...byStack.values()], startTime: 0, endTime, samples, timeDeltas };
      writeFileSync(join(this.dir, file), JSON.stringify(profile));
    }
  }
}
