import { randomUUID } from 'node:crypto';
import { Annotation, END, START, StateGraph } from '@langchain/langgraph';
import { PostgresSaver } from '@langchain/langgraph-checkpoint-postgres';

export async function start({ databaseUrl, name: schema, work }) {
  // With tracing on in the user's shell, every call would also be sent to LangSmith.
  for (const name of Object.keys(process.env)) {
    if (/^LANG(SMITH|CHAIN)_TRACING/.test(name)) delete process.env[name];
  }
  const checkpointer = PostgresSaver.fromConnString(databaseUrl, { schema });
  await checkpointer.setup();

  const node = (kind) => async () => {
    await work(kind);
    return { done: kind };
  };
  const graph = new StateGraph(Annotation.Root({ done: Annotation() }))
    .addNode('authorize', node('authorize'))
    .addNode('execute', node('execute'))
    .addEdge(START, 'authorize')
    .addEdge('authorize', 'execute')
    .addEdge('execute', END)
    .compile({ checkpointer });

  return {
    async call() {
      await graph.invoke({ done: null }, { configurable: { thread_id: randomUUID() }, durability: 'sync' });
    },
    stop: () => checkpointer.end(),
  };
}
