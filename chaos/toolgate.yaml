# The policy under test. rules.js states the same rules again, for the checker.
# manifest.js moves every tool by naming the other site's variables.
version: 1
module: ./functions.js
roles:
  agent: [lookup, charge, reserve, ship, notify, wire, post, credit, depot__pack, assign]
databases:
  default: { url: '${SITE_A_DATABASE_URL}' }
secrets:
  site_token: { env: TARGET_TOKEN }
apis:
  site: { base_url: '${SITE_A_URL}', auth: { bearer: site_token } }
mcp_servers:
  depot: { url: '${SITE_A_URL}/mcp', headers: { Authorization: 'Bearer ${TARGET_TOKEN}' } }
facts:
  account:
    http: { api: site, url: '/accounts/{args.ref}' }
    timeout: 3s
  ticket:
    http: { api: site, url: '/tickets/{args.ref}' }
    timeout: 3s
budgets:
  charges: { limit: 2000, per: principal, window: 1d }
# Faults make calls fail in rows, and a suspended tool would leave nothing to hit.
loop_breaker: false
tools:
  - name: lookup
    side_effect: read
    arguments: &arguments
      ref: { type: string }
      cents: { type: integer, min: 1 }
      behave: { type: string }
    timeout: 3s
    run: { http: { api: site, url: /lookup } }

  - name: charge
    arguments: *arguments
    authorization: requester == account.owner
    constraints: cents <= 900
    requires_approval_above: { cents: 500 }
    approval: &approval { approvers: [finance], timeout: 20s }
    cost: { charges: args.cents }
    timeout: 3s
    preview: { http: { api: site, url: /preview } }
    run: { http: { api: site, url: /run/charge } }
    undo: { http: { api: site, url: /undo/charge } }

  - name: reserve
    arguments: *arguments
    idempotent: true
    requires_approval_above: { cents: 500 }
    approval: *approval
    timeout: 3s
    run: { http: { api: site, url: /run/reserve } }
    undo: { idempotent: true, http: { api: site, url: /undo/reserve } }

  - name: ship
    arguments: *arguments
    timeout: 3s
    run: { http: { api: site, url: /run/ship } }
    reconcile: { http: { api: site, url: /reconcile } }
    undo: { http: { api: site, url: /undo/ship } }

  - name: notify
    arguments: *arguments
    rate_limit: 3/1d/principal
    timeout: 3s
    run: { http: { api: site, url: /run/notify } }

  - name: wire
    side_effect: irreversible
    arguments: *arguments
    authorization: requester == account.owner
    constraints: cents <= 900
    approval: { approvers: [finance], quorum: 2, timeout: 20s }
    timeout: 3s
    run: { http: { api: site, url: /run/wire } }

  - name: post
    arguments: *arguments
    requires_approval_above: { cents: 500 }
    approval: *approval
    timeout: 3s
    run:
      sql:
        query: insert into entries (kind, key, ref, cents) values ('run', $1, $2, $3)
        params: [call.key, args.ref, args.cents]
    undo:
      sql:
        query: insert into entries (kind, key, ref, cents) values ('undo', $1, $2, $3)
        params: [call.key, args.ref, args.cents]

  - name: credit
    requires_approval_above: { cents: 500 }
    approval: *approval
    timeout: 3s

  - name: depot__pack
    requires_approval_above: { cents: 500 }
    approval: *approval
    timeout: 3s
    undo: { mcp: { tool: depot__unpack } }

  # It sets a ticket's priority to `cents`, and its undo puts the earlier one back.
  - name: assign
    arguments: *arguments
    timeout: 3s
    run: { http: { api: site, url: /run/assign } }
    undo: { http: { api: site, url: /undo/assign, body: { args: args, priority: ticket.priority } } }

  # No role lists it.
  - name: purge
    arguments: *arguments
    run: { http: { api: site, url: /run/purge } }
