import { defineTool, z } from 'toolgate';

export const draftReply = defineTool({
  name: 'draft_reply',
  description: 'Draft a reply about an order, for a person to send.',
  side_effect: 'draft',
  arguments: z.strictObject({ order_id: z.string().max(20), message: z.string().min(1).max(2000) }),
  result: z.object({ subject: z.string(), body: z.string() }),
  run: ({ order_id, message }) => ({
    subject: `Your order ${order_id}`,
    body: `Hello,\n\n${message}\n\nThe support team`,
  }),
});
