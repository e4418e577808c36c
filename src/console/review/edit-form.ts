import type { JsonObject } from '../../policy/values/json.js';
import { h, joined, type Child } from '../dom.js';
import { withDrafts, type Draft } from './drafts.js';
import { fieldsOf, jsonFor, type Field } from './fields.js';

const LIMITS = {
  minimum: 'at least',
  maximum: 'at most',
  maxLength: 'length up to',
  format: 'format',
  pattern: 'matches',
};

/** What a person has changed, by field. It outlives a form, so that a new version of the request loses none of it. */
export type Typed = Map<string, { text: string; omitted: boolean }>;

export interface EditForm {
  fields: Child;
  /** The arguments as JSON text, or undefined when nothing was changed. Throws when a field cannot be read. */
  read(): string | undefined;
}

let serial = 0;

function keyOf({ path, kind }: Field): string {
  return JSON.stringify([kind, path]);
}

function controlOf({
  kind,
  choices,
  initial,
}: Field): HTMLInputElement | HTMLTextAreaElement | HTMLSelectElement {
  if (kind === 'choice')
    return h(
      'select',
      {},
      choices.map((json) => h('option', { value: json }, json.replace(/^"(.+)"$/s, '$1') || '(not given)')),
    );
  if (kind === 'number') return h('input', { inputmode: 'decimal', autocomplete: 'off' });
  // A text area even for one line, because an input drops the newlines of whatever is put in it.
  const rows = Math.min(8, initial.split('\n').length + Math.floor(initial.length / 80));
  return h(`textarea.${kind}`, { rows, spellcheck: 'false', autocapitalize: 'off', autocorrect: 'off' });
}

function hintOf({ schema, kind, required }: Field): Child {
  const limits = Object.entries(LIMITS).map(([key, words]) => {
    const limit = schema[key];
    return (
      (typeof limit === 'string' ||
        (typeof limit === 'number' && Math.abs(limit) < Number.MAX_SAFE_INTEGER)) &&
      `${words} ${limit}`
    );
  });
  const description = typeof schema.description === 'string' && schema.description;
  return joined([description, !required && 'optional', kind === 'json' && 'as JSON', ...limits], ' · ');
}

function drawField(field: Field, typed: Typed): HTMLElement {
  const [id, control] = [`field-${++serial}`, controlOf(field)];
  const name = field.path.join('.');
  const omit = h('input', { type: 'checkbox', 'aria-label': `Leave out ${name}` });
  const row = h(
    'div.field',
    {},
    h('label', { for: id }, name),
    control,
    h('small', { id: `${id}-hint` }, hintOf(field)),
    !field.required && field.value !== undefined && h('label.omit', {}, omit, 'Leave out'),
  );
  const note = (): void => {
    const touched = omit.checked || control.value !== field.initial;
    if (touched) typed.set(keyOf(field), { text: control.value, omitted: omit.checked });
    else typed.delete(keyOf(field));
    control.disabled = omit.checked;
    row.classList.toggle('touched', touched);
  };
  control.id = id;
  control.setAttribute('aria-describedby', `${id}-hint`);
  const earlier = typed.get(keyOf(field));
  control.value = earlier?.text ?? field.initial;
  omit.checked = Boolean(earlier?.omitted) && field.value !== undefined;
  row.addEventListener('input', note);
  note();
  return row;
}

/** A form made from the tool's schema. Only the fields in `typed` are ever read back. */
export function editForm(schema: JsonObject, args: JsonObject, typed: Typed): EditForm {
  const fields = fieldsOf(schema, args);
  return {
    fields: h(
      'div.fields',
      {},
      fields.map((field) => drawField(field, typed)),
    ),
    read() {
      const drafts = fields.flatMap((field): Draft[] => {
        const entry = typed.get(keyOf(field));
        return entry
          ? [{ path: field.path, json: entry.omitted ? undefined : jsonFor(field, entry.text) }]
          : [];
      });
      return drafts.length > 0 ? withDrafts(args, drafts) : undefined;
    },
  };
}
