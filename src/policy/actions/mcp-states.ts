/** What can be wrong with an upstream MCP server, in words for a model. They never quote the server. */
export const SERVER_STATES = {
  down: 'is down',
  unauthorized: 'wants a sign-in or credentials that Toolgate does not have. An operator has to set them',
  misconfigured: 'cannot be reached as it is set up. An operator has to correct that',
  asks_for_input: 'asks for input from the user or a model, which Toolgate does not pass on',
} as const;

export type ServerState = keyof typeof SERVER_STATES;
