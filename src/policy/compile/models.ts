import { own } from '../values/json.js';
import type { ModelConfig } from '../manifest/models.js';
import type { Problem } from '../manifest/problems.js';
import type { TextGuards } from '../manifest/text-guards.js';

/** Faults that only show when `providers`, `models` and `guards` are read together. */
export function modelProblems(config: ModelConfig & { guards: TextGuards }): Problem[] {
  const { providers, models, guards } = config;
  const problems: Problem[] = [];
  const declared = Object.keys(providers).map((name) => `\`${name}\``);
  const hint = declared.length > 0 ? `use ${declared.join(' or ')}, or add it` : 'add it';

  const refs = { ...models, 'quarantine.questioner': models.quarantine?.questioner };
  for (const [place, ref] of Object.entries(refs)) {
    if (!ref) continue;
    const path = ['models', ...place.split('.'), 'provider'];
    const provider = own(providers, ref.provider);
    if (!provider) {
      problems.push({ path, message: `\`${ref.provider}\` is not a provider; ${hint} under \`providers\`` });
    } else if (place === 'embeddings' && provider.kind === 'anthropic') {
      const message = `\`${ref.provider}\` speaks Anthropic's API, which has no embeddings; name an OpenAI-compatible provider`;
      problems.push({ path, message });
    }
  }

  const needs = [
    ['input.classifier', guards.input.classifier, 'classifier'],
    ['input.topics.description', guards.input.topics.description, 'classifier'],
    ['input.similarity', guards.input.similarity, 'embeddings'],
    ['output.classifier', guards.output.classifier, 'classifier'],
  ] as const;
  for (const [place, used, model] of needs) {
    if (!used || models[model]) continue;
    const message = `\`guards.${place}\` needs a model; add \`models.${model}: { provider, model }\``;
    problems.push({ path: ['guards', ...place.split('.')], message });
  }
  return problems;
}
