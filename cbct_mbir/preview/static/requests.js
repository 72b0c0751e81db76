// Requests to the server. Addresses are relative, so they carry the page's token.

export class Stopped extends Error {}

async function send(path, body) {
  const options = body && { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) };
  const response = await fetch(path, options).catch(() => {
    throw new Error("The preview has ended, or cannot be reached. Start it again, and open its new address.");
  });
  if (response.status === 409) throw new Stopped();
  if (response.status >= 500) throw new Error("That failed unexpectedly. The terminal has the details.");
  if (!response.ok) throw new Error(await response.text());
  return response;
}

export const ask = async (path, body) => (await send(path, body)).json();

// An image has `values` with the lowest line first, `width`, `height`, and its bounds `across` and `up`.
export async function askImage(path, body) {
  const response = await send(path, body);
  return { ...JSON.parse(response.headers.get("X-Image")), values: new Float32Array(await response.arrayBuffer()) };
}
