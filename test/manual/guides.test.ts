import { followPage } from '../support/follow-page.js';

const OUTPUTS = { 'tutorial.md': 9, 'rest.md': 5, 'database.md': 3, 'mcp-client.md': 5 };

test.concurrent.each(Object.entries(OUTPUTS))(
  'a reader who follows docs/%s sees what it shows',
  async (page, outputs) => expect(await followPage(`docs/${page}`)).toBe(outputs),
  240_000,
);
