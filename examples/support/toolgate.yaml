version: 1
module: ./tools.js # draft_reply is written in code

databases:
  default: { url: '${SHOP_DATABASE_URL}' } # the shop's own database and role: see schema.sql

roles: # a tool that a role does not list cannot be called, or even seen
  support: [get_order, draft_reply, refund_order, get_ticket, comment_on_ticket]
  manager: [get_ticket, comment_on_ticket, close_ticket]

facts: # Toolgate looks these up itself, so no rule rests on what the agent claims
  order:
    sql: { query: select * from orders where id = $1, params: [args.order_id] }
  ticket:
    sql: { query: select * from tickets where id = $1, params: [args.ticket_id] }

tools:
  - name: get_order
    description: Look up one of the customer's orders.
    side_effect: read
    arguments:
      order_id: { type: string, max_length: 20 }
    authorization: &own_order
      id: own_order
      rule: order != null && order.customer_id == requester
      message: This customer has no such order.
    run:
      sql: { query: select * from orders where id = $1, params: [args.order_id] }

  - name: draft_reply # adds policy to the tool in tools.js
    authorization: *own_order

  - name: refund_order
    description: Refund part or all of one of the customer's orders.
    side_effect: write
    arguments:
      order_id: { type: string, max_length: 20 }
      cents: { type: integer, min: 1, max: 50000 } # a hard cap: no approver can lift it
    authorization: *own_order
    constraints:
      - id: paid
        rule: cents <= order.paid_cents - order.refunded_cents
        message: That is more than is left to refund on this order.
    requires_approval_above: { cents: 5000 }
    approval:
      when: order.refunded_cents + cents > 5000 # so that small refunds cannot add up to a large one
      approvers: [finance]
      timeout: 1h
    call_policy:
      &ask_after_a_ticket # after reading a ticket, the agent may be following its author's instructions
      - { when: '!session.safe', action: require_approval }
    alternatives: [draft_reply]
    run: # previewed first, in a transaction that is rolled back
      sql:
        query: update orders set refunded_cents = refunded_cents + $2 where id = $1 returning *
        params: [args.order_id, args.cents]
    undo:
      sql:
        query: update orders set refunded_cents = refunded_cents - $2 where id = $1
        params: [args.order_id, args.cents]

  - name: get_ticket
    description: Read a ticket and its comments.
    side_effect: read
    arguments:
      ticket_id: { type: integer, min: 1, max: 1000000000 }
    authorization: &own_ticket
      id: own_ticket
      rule: ticket != null && (session.role == 'manager' || ticket.customer_id == requester)
      message: This customer has no such ticket.
    result_policy: untrusted # anyone can write anything in a ticket
    run:
      sql:
        query: >
          select *, array(select body from comments where ticket_id = $1 order by id) as comments
          from tickets where id = $1
        params: [args.ticket_id]

  - name: comment_on_ticket
    description: Add a comment to a ticket.
    side_effect: write
    arguments:
      ticket_id: { type: integer, min: 1, max: 1000000000 }
      body: { type: string, min_length: 1, max_length: 2000 }
    authorization: *own_ticket
    call_policy: *ask_after_a_ticket # or its author could have an order's details posted there
    run:
      sql:
        query: insert into comments (ticket_id, author, body) values ($1, $2, $3) returning *
        params: [args.ticket_id, requester, args.body]
    undo:
      sql: { query: delete from comments where id = $1, params: ['result.rows[0].id'] }

  - name: close_ticket
    description: Close an open ticket.
    side_effect: write
    arguments:
      ticket_id: { type: integer, min: 1, max: 1000000000 }
    constraints:
      - { id: open, rule: ticket != null && ticket.status == 'open', message: There is no such open ticket. }
    call_policy: require_approval
    approval: { approvers: [support_leads], timeout: '${CLOSE_TIMEOUT:-1h}' } # silence cancels
    run:
      sql: { query: update tickets set status = 'closed' where id = $1 returning *, params: [args.ticket_id] }
    undo:
      unchanged: ticket.status # if somebody has changed it since, a rollback leaves it
      sql: { query: update tickets set status = 'open' where id = $1, params: [args.ticket_id] }
