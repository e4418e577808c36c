# For @modelcontextprotocol/server-memory.
# It trusts what the graph holds, so recalling labels no session. That is sound only while nothing else writes to the
# server's file, and whoever approves reads what is to be stored: a session that has a label is asked before it writes.
# Deleting always asks. A rollback takes back what a call added, and puts back what it deleted, except for an entity
# that had relations. It leaves an entity to which something has been added since.
version: 1

facts:
  <id>_graph: { mcp: { tool: <server>__read_graph } }

tools:
  - &read { name: <server>__read_graph, side_effect: read, result_policy: safe }
  - { <<: *read, name: <server>__search_nodes }
  - { <<: *read, name: <server>__open_nodes }

  # Each of these answers with what was new, so its undo leaves alone what was there before.
  - &add
    name: <server>__create_entities
    side_effect: write
    call_policy:
      - { when: session.safe, action: allow_always }
      - { id: later_sessions, action: require_approval, message: later sessions will trust what is stored }
    result_policy: safe
    undo:
      # Deleting an entity takes its observations and relations with it, so these are the ones that the call did not make.
      unchanged: >-
        result.structuredContent.entities.map(made, [
        <id>_graph.entities.filter(one, one.name == made.name)
        .map(one, [one.entityType, one.observations.filter(text, !(text in made.observations))]),
        <id>_graph.relations.filter(one, one.from == made.name || one.to == made.name)])
      mcp:
        tool: <server>__delete_entities
        args: { entityNames: 'result.structuredContent.entities.map(one, one.name)' }
  - <<: *add
    name: <server>__create_relations
    undo:
      unchanged: >-
        result.structuredContent.relations.map(made, <id>_graph.relations.exists(one,
        one.from == made.from && one.to == made.to && one.relationType == made.relationType))
      mcp: { tool: <server>__delete_relations, args: { relations: result.structuredContent.relations } }
  - <<: *add
    name: <server>__add_observations
    undo:
      unchanged: >-
        result.structuredContent.results.map(made, made.addedObservations.filter(text,
        <id>_graph.entities.exists(one, one.name == made.entityName && text in one.observations)))
      mcp:
        tool: <server>__delete_observations
        args:
          deletions: >-
            result.structuredContent.results.map(one, {'entityName': one.entityName, 'observations': one.addedObservations})

  - &delete
    name: <server>__delete_entities
    side_effect: destructive
    call_policy: allow_always # being destructive, it asks all the same
    result_policy: safe
    preview: { mcp: { tool: <server>__open_nodes, args: { names: args.entityNames } } }
    undo:
      when: '!<id>_graph.relations.exists(one, one.from in args.entityNames || one.to in args.entityNames)'
      mcp:
        tool: <server>__create_entities
        args: { entities: '<id>_graph.entities.filter(one, one.name in args.entityNames)' }
  - <<: *delete
    name: <server>__delete_relations
    preview: { mcp: { tool: <server>__open_nodes, args: { names: 'args.relations.map(one, one.from)' } } }
    undo:
      mcp:
        tool: <server>__create_relations
        args:
          relations: >-
            <id>_graph.relations.filter(kept, args.relations.exists(one,
            one.from == kept.from && one.to == kept.to && one.relationType == kept.relationType))
  - <<: *delete
    name: <server>__delete_observations
    preview:
      { mcp: { tool: <server>__open_nodes, args: { names: 'args.deletions.map(one, one.entityName)' } } }
    undo:
      mcp:
        tool: <server>__add_observations
        args:
          observations: >-
            <id>_graph.entities.filter(kept, args.deletions.exists(one, one.entityName == kept.name))
            .map(kept, {'entityName': kept.name, 'contents': kept.observations.filter(text,
            args.deletions.exists(one, one.entityName == kept.name && text in one.observations))})
