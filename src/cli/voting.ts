import { userInfo } from 'node:os';
import type { Command } from 'commander';
import type { Approver, Seen } from '../client/approver.js';
import type { Call } from '../policy/call.js';
import { UsageError, type JsonFlag } from './command.js';
import { findGateway } from './gateway.js';
import { describeCall, print } from './output.js';

export interface VoteFlags extends JsonFlag {
  digest?: string;
  comment?: string;
  as?: string;
}

export function withVoteOptions(command: Command): Command {
  return command
    .option(
      '--digest <digest>',
      'the digest that `approvals` showed; the vote is refused if the call has changed since',
    )
    .option('--comment <text>', 'a note for the record')
    .option(
      '--as <name>',
      'under `dev` only: vote under this name, in the groups that the call asks for (default: your user name)',
    );
}

/** Casts one vote, as the holder of TOOLGATE_TOKEN or, under `dev`, with a key made for the purpose. */
export async function vote(
  id: string,
  flags: VoteFlags,
  verdict: 'approve' | 'reject',
  cast: (approver: Approver, seen: Seen) => Promise<Call>,
): Promise<void> {
  const { toolgate, token, dev } = findGateway();
  if (flags.as && !dev)
    throw new UsageError(
      "--as works only with a `dev` in this folder. Put the approver's own key in TOOLGATE_TOKEN.",
    );
  const call = await toolgate.approver(token).get(id);
  // Without a digest the vote is for the call as it is now, which is only safe if it has never been anything else.
  if (
    verdict === 'approve' &&
    !flags.digest &&
    call.status === 'pending_approval' &&
    (call.approval?.edited || call.approval?.asked_again)
  ) {
    throw new Error(
      `This call has changed since it was first shown. To approve it as it is now, add --digest ${call.digest}\n${describeCall(call)}`,
    );
  }
  const groups = call.approval?.approvers ?? [];
  const key = dev
    ? await toolgate
        .admin(token)
        .createKey({ name: flags.as ?? userInfo().username, kind: 'approver', groups, ttl: '5m' })
    : { token };
  print(
    flags,
    await cast(toolgate.approver(key.token), { id, digest: flags.digest ?? call.digest }),
    describeCall,
  );
}
