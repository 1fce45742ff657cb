// Asks the gateway for its JSON.

/** @param {string} path @param {number} [patience] in milliseconds */
export async function get(path, patience = 4000) {
  // By way of the origin, since a browser refuses to fetch from an address with a password in it.
  const response = await fetch(new URL(`api/${path}`, location.origin + location.pathname), { signal: AbortSignal.timeout(patience) });
  if (!response.ok) throw new Error(`${path}: ${response.status}`);
  return response.json();
}
