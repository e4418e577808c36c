# The policy under test. rules.js states the same rules again, for the checker.
version: 1
roles:
  agent: [lookup, charge, reserve, ship, notify, wire, post]
databases:
  default: { url: '${TARGET_DATABASE_URL}' }
facts:
  account:
    http: { url: '${TARGET_URL}/accounts/{args.ref}' }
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
    run: { http: { url: '${TARGET_URL}/lookup' } }

  - name: charge
    arguments: *arguments
    authorization: requester == account.owner
    constraints: cents <= 900
    requires_approval_above: { cents: 500 }
    approval: { approvers: [finance], timeout: 20s }
    cost: { charges: args.cents }
    timeout: 3s
    preview: { http: { url: '${TARGET_URL}/preview' } }
    run: { http: { url: '${TARGET_URL}/run/charge' } }
    undo: { http: { url: '${TARGET_URL}/undo/charge' } }

  - name: reserve
    arguments: *arguments
    idempotent: true
    timeout: 3s
    run: { http: { url: '${TARGET_URL}/run/reserve' } }
    undo: { http: { url: '${TARGET_URL}/undo/reserve' } }

  - name: ship
    arguments: *arguments
    timeout: 3s
    run: { http: { url: '${TARGET_URL}/run/ship' } }
    reconcile: { http: { url: '${TARGET_URL}/reconcile' } }
    undo: { http: { url: '${TARGET_URL}/undo/ship' } }

  - name: notify
    arguments: *arguments
    rate_limit: 3/1d/principal
    timeout: 3s
    run: { http: { url: '${TARGET_URL}/run/notify' } }

  - name: wire
    side_effect: irreversible
    arguments: *arguments
    authorization: requester == account.owner
    constraints: cents <= 900
    approval: { approvers: [finance], quorum: 2, timeout: 20s }
    timeout: 3s
    run: { http: { url: '${TARGET_URL}/run/wire' } }

  - name: post
    arguments: *arguments
    timeout: 3s
    run:
      sql:
        query: insert into entries (kind, key, ref, cents) values ('run', $1, $2, $3)
        params: [call.key, args.ref, args.cents]
    undo:
      sql:
        query: insert into entries (kind, key, ref, cents) values ('undo', $1, $2, $3)
        params: [call.key, args.ref, args.cents]

  # No role lists it.
  - name: purge
    arguments: *arguments
    run: { http: { url: '${TARGET_URL}/run/purge' } }
