import { Pool } from 'undici';

/** A keep-alive client for one origin. Any answer but a 2xx throws. */
export function jsonClient(origin) {
  const pool = new Pool(origin, { keepAliveTimeout: 30_000, headersTimeout: 120_000 });
  const open = async (method, path, token, body, extraHeaders) => {
    const headers = { ...extraHeaders };
    if (token) headers.authorization = `Bearer ${token}`;
    if (body) headers['content-type'] = 'application/json';
    const response = await pool.request({ method, path, headers, body: body && JSON.stringify(body) });
    if (response.statusCode < 300) return response;
    throw new Error(`${method} ${path} answered ${response.statusCode}: ${await response.body.text()}`);
  };
  return {
    open,
    send: async (...request) => (await open(...request)).body.json(),
    close: () => pool.destroy(),
  };
}
