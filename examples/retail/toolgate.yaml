version: 1

databases:
  default: { url: '${RETAIL_DATABASE_URL}' } # the shop's own database and role: see schema.sql

roles:
  customer:
    - get_order_details
    - get_user_details
    - get_product_details
    - modify_user_address
    - cancel_pending_order
    - modify_pending_order_*
    - return_delivered_order_items
    - exchange_delivered_order_items

facts: # each is looked up only for a call whose rules name it
  order:
    sql: { query: select * from orders where order_id = $1, params: [args.order_id] }
  customer:
    sql: { query: 'select address, payment_methods from users where user_id = $1', params: [requester] }
  replacements:
    sql: { query: select * from variants where item_id = any($1), params: [args.new_item_ids], many: true }

# Each rule is written once, under a YAML anchor (&name), and used again by alias (*name).
tools:
  - name: get_order_details
    description: Look up one of the customer's orders.
    side_effect: read
    arguments:
      order_id: &id { type: string, max_length: 100 }
    authorization: &own_order
      id: owner
      rule: order != null && order.user_id == requester
      message: This customer has no such order.
    run:
      sql: { query: select * from orders where order_id = $1, params: [args.order_id] }

  - name: get_user_details
    description: Look up the customer's profile and order numbers.
    side_effect: read
    arguments: { user_id: *id }
    authorization: &own_profile
      id: owner
      rule: user_id == requester
      message: That is another customer.
    run:
      sql:
        query: >
          select *, array(select order_id from orders where user_id = $1) as orders
          from users where user_id = $1
        params: [args.user_id]

  - name: get_product_details
    description: List the variants of a product.
    side_effect: read
    arguments: { product_id: *id }
    run:
      sql:
        query: select * from products join variants using (product_id) where product_id = $1
        params: [args.product_id]

  # Each write returns the columns that it changed, as they were. Its undo puts just those back.
  - name: modify_user_address
    description: Change the customer's default address.
    side_effect: write
    arguments:
      user_id: *id
      address1: &line { type: string, max_length: 200 }
      address2: *line
      city: *line
      state: *line
      country: *line
      zip: *line
    authorization: *own_profile
    run:
      sql:
        query: >
          update users set address = $2::jsonb - 'user_id'
          where user_id = $1 returning old.address as previous
        params: [args.user_id, args]
    undo:
      unchanged: customer.address # an address that was changed again is left
      sql:
        query: update users set address = $2 where user_id = $1
        params: [args.user_id, 'result.rows[0].previous']

  - name: cancel_pending_order
    description: Cancel an order that has not been processed.
    side_effect: destructive # and so a person is always asked
    arguments: { order_id: *id, reason: *line }
    authorization: *own_order
    constraints:
      - &pending { id: status, rule: order.status == 'pending', message: The order is not pending. }
      - id: reason
        rule: reason in ['no longer needed', 'ordered by mistake']
        message: The reason must be "no longer needed" or "ordered by mistake".
    approval: { approvers: [supervisors] }
    run:
      sql:
        query: &set_status >
          update orders set status = $2, request = $3::jsonb - 'order_id' where order_id = $1
          returning jsonb_build_object('status', old.status, 'request', old.request) as previous
        params: [args.order_id, "'cancelled'", args]
    undo: &restore_order
      unchanged: order # an order that has moved on since, as by shipping, is left
      sql:
        query: >
          update orders set (status, address, items, payment_history, request) =
            (select status, address, items, payment_history, request from jsonb_populate_record(orders, $2))
          where order_id = $1
        params: [args.order_id, 'result.rows[0].previous']

  - name: modify_pending_order_address
    description: Change where a pending order is sent.
    side_effect: write
    arguments:
      {
        order_id: *id,
        address1: *line,
        address2: *line,
        city: *line,
        state: *line,
        country: *line,
        zip: *line,
      }
    authorization: *own_order
    constraints: [*pending]
    run:
      sql:
        query: >
          update orders set address = $2::jsonb - 'order_id' where order_id = $1
          returning jsonb_build_object('address', old.address) as previous
        params: [args.order_id, args]
    undo: *restore_order

  - name: modify_pending_order_items
    description: Swap items in a pending order for other variants, and settle the difference in price.
    side_effect: write
    arguments: &swap
      order_id: *id
      item_ids: &ids { type: array, items: *id, max_items: 50 }
      new_item_ids: *ids
      payment_method_id: *id
    authorization: *own_order
    constraints:
      - *pending
      - &items
        id: items
        rule: size(item_ids) > 0 && item_ids.all(id, order.items.exists(item, item.item_id == id))
        message: Name at least one item, and only items of this order.
      - &variant
        id: variant
        rule: >
          size(new_item_ids) == size(item_ids) && item_ids.all(place, id,
            order.items.exists(item, item.item_id == id && replacements.exists(other,
              other.item_id == new_item_ids[place] && other.product_id == item.product_id && other.available)))
        message: Each item needs one replacement, an available variant of the same product.
      - &payment
        id: payment
        rule: payment_method_id in customer.payment_methods
        message: This customer has no such payment method.
    run:
      sql:
        query: >
          update orders set
            items = swap_items(items, $2, $3),
            payment_history = payment_history || payment(total_of(swap_items(items, $2, $3)) - total_of(items), $4)
          where order_id = $1
          returning jsonb_build_object('items', old.items, 'payment_history', old.payment_history) as previous
        params: [args.order_id, args.item_ids, args.new_item_ids, args.payment_method_id]
    undo: *restore_order

  - name: modify_pending_order_payment
    description: Pay for a pending order by another method, and refund the last one.
    side_effect: write
    arguments: { order_id: *id, payment_method_id: *id }
    authorization: *own_order
    constraints: [*pending, *payment]
    run:
      sql:
        query: >
          update orders set payment_history = payment_history
            || payment(-total_of(items), payment_history->-1->>'payment_method_id')
            || payment(total_of(items), $2)
          where order_id = $1 returning jsonb_build_object('payment_history', old.payment_history) as previous
        params: [args.order_id, args.payment_method_id]
    undo: *restore_order

  - name: return_delivered_order_items
    description: Ask to return items of a delivered order.
    side_effect: write
    arguments: { order_id: *id, item_ids: *ids, payment_method_id: *id }
    authorization: *own_order
    constraints:
      - &delivered { id: status, rule: order.status == 'delivered', message: The order is not delivered. }
      - *items
      - *payment
      - id: refund
        rule: >
          customer.payment_methods[payment_method_id].source == 'gift_card'
          || payment_method_id == order.payment_history[0].payment_method_id
        message: A refund goes to a gift card or to the method that paid.
    run:
      sql: { query: *set_status, params: [args.order_id, "'return requested'", args] }
    undo: *restore_order

  - name: exchange_delivered_order_items
    description: Ask to exchange items of a delivered order for other variants.
    side_effect: write
    arguments: *swap
    authorization: *own_order
    constraints: [*delivered, *items, *variant, *payment]
    run:
      sql: { query: *set_status, params: [args.order_id, "'exchange requested'", args] }
    undo: *restore_order
