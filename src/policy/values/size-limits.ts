const MIB = 1024 * 1024;

export const MAX_ARGUMENT_BYTES = MIB;
export const MAX_ARGUMENT_DEPTH = 64;
export const MAX_RESULT_DEPTH = 256;
export const MAX_MANIFEST_BYTES = 5 * MIB;
export const MAX_YAML_ALIASES = 10_000;
export const MAX_YAML_DEPTH = 100;
export const MAX_YAML_TOKENS = 2_000_000;
export const MAX_RULE_LENGTH = 10_000;
/** One step is one turn of a macro such as `all`, or 256 characters or list items scanned. */
export const MAX_RULE_STEPS = 500_000;
