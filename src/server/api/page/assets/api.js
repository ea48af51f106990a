// The key, and requests that carry it. Paths are relative, so that a proxy may add a prefix.

const STORED_KEY = "sdmm-key";
const PATIENCE_MS = 60_000;
/** The Date header counts whole seconds, so a smaller difference says nothing about the clocks. */
const NOTICEABLE_SKEW_MS = 3000;

let skew = 0;

/** Fires `refused` when the server no longer takes the key. */
export const session = new EventTarget();

export const hasKey = () => sessionStorage.getItem(STORED_KEY) !== null;
export const forgetKey = () => sessionStorage.removeItem(STORED_KEY);

/** Keeps the key if it may read jobs, and otherwise throws the reason. */
export async function signIn(key) {
  if (!/^[ -~]+$/.test(key)) throw new Error("A key has only ASCII characters. Paste it again.");
  await request("GET", "v1/jobs?limit=1", { key });
  sessionStorage.setItem(STORED_KEY, key);
}

/** The time on the server's clock, in milliseconds. */
export const now = () => Date.now() + skew;

/** The reply, parsed if it is JSON. A refusal is thrown, with its HTTP `status`. */
export async function request(method, path, { body, key = sessionStorage.getItem(STORED_KEY) } = {}) {
  const headers = { Authorization: `Bearer ${key}`, ...(body && { "Content-Type": "application/json" }) };
  let reply, text;
  try {
    const signal = AbortSignal.timeout(PATIENCE_MS);
    reply = await fetch(path, { method, headers, body: JSON.stringify(body), signal });
    text = await reply.text();
  } catch {
    throw new Error("The server cannot be reached.");
  }
  const ahead = Date.parse(reply.headers.get("Date")) - Date.now();
  skew = Math.abs(ahead) > NOTICEABLE_SKEW_MS ? ahead + 500 : 0;

  const content = reply.headers.get("Content-Type")?.includes("json") ? JSON.parse(text) : text;
  if (reply.ok) return content;
  const message = content.detail ? `${content.title}: ${content.detail}.` : `The server replied ${reply.status}.`;
  if (reply.status === 401 && key === sessionStorage.getItem(STORED_KEY)) {
    session.dispatchEvent(new CustomEvent("refused", { detail: message }));
  }
  throw Object.assign(new Error(message), { status: reply.status });
}
