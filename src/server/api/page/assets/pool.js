// The pool by trust domain, with health and quarantine.

import { request } from "./api.js";
import { badge, empty, h, table } from "./dom.js";
import { count, moment } from "./format.js";
import { live } from "./live.js";

/** In the order shown: what needs the admin comes first. */
const STATES = { quarantined: "bad", down: "off", degraded: "warn", healthy: "good" };

function stateOf({ quarantine, workers }) {
  if (quarantine) return "quarantined";
  if (!workers.some((worker) => worker.healthy)) return "down";
  return workers.every((worker) => worker.healthy) ? "healthy" : "degraded";
}

export function showPool(root, signal) {
  const { act } = live(root, signal, {
    load: () => request("GET", "v1/domains"),
    render: ({ domains }) => pool(domains, clear),
    pause: () => 2000,
    refusals: {
      403: () => empty("Only the admin sees the pool", "A job's timeline shows the domains that worked on it."),
    },
  });

  function clear(name) {
    if (!confirm(`“${name}” gave a wrong answer. Send it shares again?`)) return;
    act(() => request("DELETE", `v1/domains/${encodeURIComponent(name)}/quarantine`));
  }
}

function pool(domains, clear) {
  const byState = Map.groupBy(domains, stateOf);
  const states = Object.keys(STATES).filter((state) => byState.has(state));
  const rows = states.flatMap((state) => byState.get(state).map((domain) => row(domain, state, clear)));
  const workers = domains.flatMap((domain) => domain.workers).length;
  return [
    h("div.title",
      h("h1", "Pool"),
      h("span.muted", `${count(domains.length, "trust domain")}, ${count(workers, "worker")}`),
      h("span.tools", states.map((state) => badge(STATES[state], `${byState.get(state).length} ${state}`)))),
    rows.length > 0
      ? h("div.card.flush", table("domains", ["Domain", "Health", "Workers", "In hand"], rows))
      : empty("No workers yet", "Start one with ", h("code", "sdmm worker"), ", and register it with ",
          h("code", "POST /v1/workers"), "."),
  ];
}

function row(domain, state, clear) {
  const { name, workers, quarantine } = domain;
  const inHand = workers.reduce((sum, worker) => sum + worker.in_flight, 0);
  return h("tr", { "data-key": name },
    h("th", { scope: "row" }, h("bdi", name)),
    h("td", badge(STATES[state], state)),
    h("td", h("ul", workers.map(replica)), quarantine && lie(quarantine, () => clear(name))),
    h("td.muted", inHand > 0 ? count(inHand, "request") : "idle"));
}

function replica({ id, url, pinned, outbound, tunnels, fault }) {
  return h("li", { "data-key": id },
    h("code", url),
    pinned && h("span.muted.small", " pinned certificate"),
    outbound && h("span.muted.small", ` dials out, ${count(tunnels, "tunnel")}`),
    fault && h("div.muted.small", `✕ Down: ${fault}`));
}

function lie({ job_id, since }, onclick) {
  const place = job_id.startsWith("hst_")
    ? h("a", { href: "#/hosted", title: job_id }, "a query")
    : h("a", { href: `#/jobs/${job_id}` }, "this job");
  return h("div.lie",
    h("span.small", "Gave a wrong answer in ", place, `, ${moment(since)}`),
    h("button", { onclick }, "Clear quarantine"));
}
