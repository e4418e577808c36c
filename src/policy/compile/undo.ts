import type { Action, Fact, Tool } from '../policy.js';
import { hint } from '../values/suggest.js';
import { expressionsIn } from './actions.js';
import { factsBehind } from './facts.js';
import { CALLER_NAMES, type Findings, type Vocabulary } from './names.js';
import type { Entry } from './tool.js';

export interface UndoSite {
  facts: Map<string, Fact>;
  /** The tool's declared arguments. */
  args: string[];
  hasPreview: boolean;
  findings: Findings;
  vocabulary: Vocabulary;
}

/** What has to be fetched for a tool's undo just before the effect, what is compared after it, and whether the undo may be sent twice. */
export function compileUndo(
  { spec, definition, path }: Entry,
  undo: Action | undefined,
  { facts, args, hasPreview, findings, vocabulary }: UndoSite,
): Pick<Tool, 'undoReads' | 'undoWhen' | 'undoWatch' | 'undoIsIdempotent'> {
  const at = [...path, 'undo'];
  const listed = definition?.undoOptions?.reads ?? [];
  for (const name of listed.filter((one) => one !== 'preview' && !facts.has(one)))
    findings.problem(at, `there is no fact \`${name}\`${hint(name, facts.keys())}`);

  const undoWhen =
    spec.undo?.when === undefined
      ? undefined
      : findings.expression([...at, 'when'], spec.undo.when, {
          ...vocabulary,
          names: [...CALLER_NAMES, 'preview', ...facts.keys()],
        });
  const expressions = [undo ? expressionsIn(undo) : [], undoWhen ?? []].flat();
  const named = new Set(expressions.flatMap(({ names }) => [...names]));
  // These meant the argument, or something built in, before an undo could read facts.
  for (const name of [...args, 'call', 'secrets'].filter((one) => named.has(one) && facts.has(one))) {
    named.delete(name);
    findings.warning(
      at,
      `\`${name}\` here is not the fact of that name; rename the fact if the undo should read it`,
    );
  }
  const undoReads = [...listed, ...named].filter((name) => name === 'preview' || facts.has(name));
  if (undoReads.includes('preview') && !hasPreview)
    findings.problem(at, `the undo reads \`preview\`, and \`${spec.name}\` has none`);

  const { unchanged: source, overwrite } = spec.undo ?? definition?.undoOptions ?? {};
  const names = [...CALLER_NAMES, 'result', 'preview', ...facts.keys()];
  const unchanged =
    source === undefined
      ? undefined
      : findings.expression([...at, 'unchanged'], source, { ...vocabulary, names });
  const compared = [...(unchanged?.names ?? [])].filter((name) =>
    name === 'preview' ? hasPreview : facts.has(name) && !args.includes(name),
  );
  if (unchanged && overwrite)
    findings.problem([...at, 'unchanged'], 'with `overwrite: true` nothing is compared; keep one');
  else if (unchanged && compared.length === 0)
    findings.problem(
      [...at, 'unchanged'],
      '`unchanged` must read a fact or the preview, under a name that no argument has',
    );
  // What only `when` reads is not restored.
  const request =
    spec.undo && undo && expressionsIn(undo).filter((part) => undoReads.some((name) => part.names.has(name)));
  const restored = undoReads.filter((name) => request?.some((part) => part.names.has(name)) ?? !unchanged);
  const watched = [...new Set([...restored, ...compared])];
  const afterOnly = watched.filter((name) => factsBehind([name], facts).some((fact) => fact.readsResult));
  return {
    undoReads,
    undoWhen,
    undoWatch:
      undo && !overwrite && watched.length > 0
        ? { names: watched, afterOnly, request, unchanged }
        : undefined,
    undoIsIdempotent: spec.undo?.idempotent ?? definition?.undoOptions?.idempotent ?? false,
  };
}
