/** Keyword search attributes that make a call findable in the Temporal UI. They bypass payload codecs. */
export const SEARCH_ATTRIBUTES = {
  tool: 'ToolgateTool',
  session: 'ToolgateSession',
  status: 'ToolgateStatus',
} as const;
