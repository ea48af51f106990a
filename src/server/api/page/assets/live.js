// Keeps a view current by polling, for as long as it is shown and its tab is visible.

import { failure, h, patch } from "./dom.js";

const RETRY_MS = 3000;

/**
 * Shows `render(await load())` in `root` until `signal` aborts. `pause(data)` gives the milliseconds
 * to the next load. `refusals` has, by HTTP status, what to show for errors that waiting cannot mend.
 */
export function live(root, signal, { load, render, pause, refusals = {} }) {
  const [actionNotice, loadNotice] = [h("div.pinned"), h("div.pinned")];
  const body = h("div.stack", h("p.muted", "Loading…"));
  root.append(actionNotice, loadNotice, body);
  let timer;
  let newest = 0;

  async function refresh() {
    clearTimeout(timer);
    const turn = ++newest;
    if (document.hidden || signal.aborted) return;
    const { data, error } = await load().then((data) => ({ data }), (error) => ({ error }));
    if (turn !== newest || signal.aborted) return;

    const refusal = refusals[error?.status];
    const isStale = Boolean(error && !refusal);
    body.classList.toggle("stale", isStale);
    patch(loadNotice, isStale && failure(`${error.message} Trying again…`));
    if (refusal) return patch(body, refusal());
    timer = setTimeout(refresh, isStale ? RETRY_MS : pause(data));
    if (!isStale) patch(body, render(data));
  }

  /** Makes a change on the server, and shows its effect or why it failed. */
  async function act(change) {
    patch(actionNotice, await change().then(() => null, (error) => failure(error.message)));
    await refresh();
  }

  document.addEventListener("visibilitychange", refresh, { signal });
  refresh();
  return { refresh, act };
}
