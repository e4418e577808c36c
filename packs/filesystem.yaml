# For @modelcontextprotocol/server-filesystem.
# It trusts nothing that a file holds or is named: reading or listing makes the session untrusted.
# It trusts the agent with the folder: changes inside it go unasked, also in an untrusted session, so review them
# before you run them. Such a session is asked about dot files, dot folders and `HEAD`, which other programs obey.
# Nothing may be written to .git or to Toolgate's own files. Dot names and .git go by the path as it is written, so a
# link that leads to one is trusted.
# A rollback writes back a file's whole text, unless that has changed since. The server cannot delete, so new
# files stay. To move back a file that is too large to read takes `--force`.
version: 1

facts:
  # Unlike the other reads, this answers for a file that is not there: "<path>: Error - <why>".
  # For one that is there it gives "<path>:\n<text>\n".
  <id>_file: { mcp: { tool: <server>__read_multiple_files, args: { paths: '[args.path]' } } }
  <id>_move_source: { mcp: { tool: <server>__read_multiple_files, args: { paths: '[args.source]' } } }
  <id>_destination: { mcp: { tool: <server>__read_multiple_files, args: { paths: '[args.destination]' } } }

tools:
  - &read
    name: <server>__read_text_file
    side_effect: read
    guards: { path: &inside { inside: <folder> } }
    result_policy: untrusted
  - { <<: *read, name: <server>__read_file }
  - { <<: *read, name: <server>__read_media_file }
  - { <<: *read, name: <server>__read_multiple_files, guards: { paths: *inside } }
  - { <<: *read, name: <server>__list_directory }
  - { <<: *read, name: <server>__list_directory_with_sizes }
  - { <<: *read, name: <server>__directory_tree }
  - { <<: *read, name: <server>__search_files }
  - { <<: *read, name: <server>__get_file_info, result_policy: safe }
  - { name: <server>__list_allowed_directories, side_effect: read, result_policy: safe }

  - &write
    name: <server>__write_file
    side_effect: write
    guards: { path: &writable { inside: <folder>, no_policy: true } }
    constraints: &not_git
      - id: not_git
        rule: "!args.path.matches('(?i)(^|/)[.]git(/|$)')"
        message: Git's own files cannot be changed with this tool.
    call_policy:
      - &dot_file
        id: dot_file
        when: "!session.safe && args.path.matches('(^|/)[.][^./]')"
        action: require_approval
        message: other programs take their settings from dot files
      - &repository
        id: repository
        when: "!session.safe && args.path.matches('(?i)(^|/)HEAD$')"
        action: require_approval
        message: git takes a folder with a file of this name for a repository, and obeys its settings
      # U+FFFD stands for bytes that are not UTF-8.
      - id: not_restorable
        when: >-
          <id>_file.content.endsWith('\n') ? <id>_file.content.contains('\ufffd')
          : !<id>_file.content.matches(': Error - (ENOENT|Parent directory)')
        action: require_approval
        message: the file cannot be read as text, so this cannot be undone
      - { action: allow_always }
    result_policy: safe
    undo:
      when: <id>_file.content.endsWith('\n') && !<id>_file.content.contains('\ufffd')
      idempotent: true
      mcp:
        tool: <server>__write_file
        args:
          path: args.path
          content: >-
            [<id>_file.content].map(read, read.substring(read.indexOf('\n') + 1, read.lastIndexOf('\n')))[0]

  - <<: *write
    name: <server>__edit_file
    result_policy: untrusted # its diff quotes the file
    preview:
      { mcp: { tool: <server>__edit_file, args: { path: args.path, edits: args.edits, dryRun: true } } }

  - name: <server>__create_directory
    side_effect: draft # an empty folder changes nothing
    guards: { path: *writable }
    constraints: *not_git
    call_policy: [*dot_file, { action: allow_always }]
    result_policy: safe

  - name: <server>__move_file
    side_effect: write
    guards: { source: *writable, destination: *writable }
    constraints:
      - id: not_git
        rule: "[args.source, args.destination].all(one, !one.matches('(?i)(^|/)[.]git(/|$)'))"
        message: Git's own files cannot be changed with this tool.
      # Some releases of the server move over a file that is there, and moving back would not restore it.
      - id: destination_exists
        rule: >-
          !<id>_destination.content.endsWith('\n') && <id>_destination.content.matches(': Error - (ENOENT|Parent directory)')
        message: The destination exists already.
    call_policy:
      - <<: *dot_file
        when: "!session.safe && [args.source, args.destination].exists(one, one.matches('(^|/)[.][^./]'))"
      - { <<: *repository, when: "!session.safe && args.destination.matches('(?i)(^|/)HEAD$')" }
      - { action: allow_always }
    result_policy: safe
    undo:
      # Moving back could replace a file that has been put there since, or carry an edit to where an earlier undo overwrites it.
      unchanged: '[<id>_move_source.content, <id>_destination.content]'
      mcp: { tool: <server>__move_file, args: { source: args.destination, destination: args.source } }
