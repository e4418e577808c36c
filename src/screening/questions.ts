import { z } from 'zod';

/** Numbers are kept short so that an answer cannot carry much, such as a card or phone number. */
const LARGEST = 99_999_999;
const wording = (longest: number): z.ZodString => z.string().trim().min(1).max(longest);
const question = wording(500);
const bound = z.number().transform((value) => Math.max(-LARGEST, Math.min(LARGEST, value)));

export const questionSchema = z.discriminatedUnion('type', [
  z.object({ type: z.literal('choice'), question, options: z.array(wording(200)).min(2).max(20) }),
  z.object({ type: z.literal('boolean'), question }),
  z.object({ type: z.literal('date'), question }),
  z.object({ type: z.literal('number'), question, min: bound, max: bound }).refine((q) => q.min <= q.max),
]);
export type Question = z.output<typeof questionSchema>;

export const QUESTION_FORMS = [
  '{"type": "choice", "question": "...", "options": ["...", "..."]} with 2 to 20 options',
  '{"type": "boolean", "question": "..."}',
  `{"type": "number", "question": "...", "min": 0, "max": 1000} within ±${LARGEST}, to two decimals`,
  '{"type": "date", "question": "..."}',
].join('\n');

/** The question as the reader gets it, with the form that its answer must have. */
export function pose(asked: Question): string {
  const lead = `Question: ${asked.question}\nThe answer is`;
  switch (asked.type) {
    case 'choice':
      return `${lead} the number of one option:\n${asked.options.map((text, n) => `${n}: ${text}`).join('\n')}`;
    case 'boolean':
      return `${lead} true or false.`;
    case 'number':
      return `${lead} a number from ${asked.min} to ${asked.max}, with at most two decimals.`;
    case 'date':
      return `${lead} a date, as "YYYY-MM-DD".`;
  }
}

const date = z.iso.date().regex(/^(?:19|20|21)/);

/** The answer in words that are ours or the questioner's, never the reader's. `undefined` if off-schema. */
export function readAnswer(asked: Question, answer: unknown): string | undefined {
  if (answer === null) return 'not stated';
  switch (asked.type) {
    case 'choice':
      return Number.isInteger(answer) ? asked.options[answer as number] : undefined;
    case 'boolean':
      return typeof answer === 'boolean' ? (answer ? 'yes' : 'no') : undefined;
    case 'number': {
      const fits = typeof answer === 'number' && answer >= asked.min && answer <= asked.max;
      return fits && Number(answer.toFixed(2)) === answer ? String(answer) : undefined;
    }
    case 'date':
      return date.safeParse(answer).data;
  }
}
