import type { Command } from 'commander';
import { command, type JsonFlag } from '../command.js';
import { operator, stepDetails } from '../operating.js';
import { describeCall, print, table } from '../output.js';

export function register(program: Command): void {
  command(
    program,
    'show <call>',
    'Show a call, the rules that judged it, and each of its steps.',
    'show call_01a2b3',
  ).action(async (id: string, flags: JsonFlag) => {
    print(flags, await operator().history(id), ({ call, trace, steps, temporal_url }) => {
      const rules = trace.map(({ rule, outcome, expression = '', problem, shadow }) => {
        return [
          `  ${outcome}${shadow ? ' (shadow)' : ''}`,
          rule,
          problem ? `${expression}: ${problem}` : expression,
        ];
      });
      return [
        describeCall(call),
        `Session ${call.session}${call.agent ? `, agent ${call.agent}` : ''}`,
        rules.length > 0 && `Rules\n${table(rules)}`,
        steps.length > 0 &&
          `Steps\n${table(steps.map((step) => [`  ${step.at}`, step.event, stepDetails(step)]))}`,
        temporal_url,
      ]
        .filter(Boolean)
        .join('\n\n');
    });
  });
}
