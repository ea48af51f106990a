// Hosted matrices: who holds what, how often each is queried, and what has been repaired.

import { request } from "./api.js";
import { badge, empty, facts, failure, h, table } from "./dom.js";
import { count, moment, partition, rounded, size } from "./format.js";
import { live } from "./live.js";

const PAGE_SIZE = 20;
const STATUSES = { placing: ["busy"], ready: ["good"], degraded: ["warn"], failed: ["bad", "✕"] };
const STATES = { held: "good", missing: "warn", down: "off", quarantined: "bad" };

export function showHosted(root, signal) {
  /** The cursor of each page after the first, up to the one shown. */
  let cursors = [];
  let before = { time: 0, queries: new Map() };

  const { refresh } = live(root, signal, {
    async load() {
      const query = { limit: PAGE_SIZE, ...(cursors.length && { cursor: cursors.at(-1) }) };
      return request("GET", `v1/hosted?${new URLSearchParams(query)}`);
    },
    render({ hosted, next_cursor }) {
      const time = performance.now();
      const cards = hosted.map((matrix) => card(matrix, rate(matrix, time)));
      before = { time, queries: new Map(hosted.map(({ id, queries }) => [id, queries])) };
      return [
        h("div.title", h("h1", "Hosted matrices"), h("span.muted", "Queries and repairs are this coordinator's")),
        cards.length > 0 ? cards : empty("Nothing is hosted", "Host a matrix with ", h("code", "sdmm host A"), "."),
        (next_cursor || cursors.length > 0) && pager(next_cursor),
      ];
    },
    pause: () => 2000,
  });

  /** Queries a second since the last load. A count that fell is a restarted or another coordinator's. */
  function rate({ id, queries }, time) {
    const more = queries - before.queries.get(id);
    return more >= 0 ? rounded((1000 * more) / (time - before.time)) : "–";
  }

  function pager(next) {
    const turnTo = (path) => () => {
      cursors = path;
      refresh();
    };
    return h("div.pager",
      h("button", { onclick: turnTo(cursors.slice(0, -1)), disabled: cursors.length === 0 }, "Newer"),
      h("button", { onclick: turnTo([...cursors, next]), disabled: !next }, "Older"));
  }
}

function card(matrix, rate) {
  const { id, name, status, plan, progress, error, domains } = matrix;
  const [tone, sign] = STATUSES[status];
  return h("section.card.stack.hosted", { "data-key": id },
    h("div.title",
      h("h2", h("bdi", name ?? size(matrix))),
      h("code.muted.small", id),
      h("span.tools", plan.public && badge("warn", `${plan.public.toUpperCase()} is public`), badge(tone, status, sign))),
    error && failure(`${error.title}: ${error.detail}.`),
    progress.waiting_for && h("p.notice", `Waiting for ${progress.waiting_for}.`),
    facts(
      ["Matrix", size(matrix)],
      ["Removed", matrix.removed_rows > 0 && count(matrix.removed_rows, "row")],
      ["Metric", matrix.metric],
      ["Transposable", matrix.transposable && "yes"],
      ["Code", `${plan.scheme}, ${partition(plan.partition)}, T = ${plan.t}, S = ${plan.s}`],
      ["Kept as", `${count(matrix.segments, "segment")}, ${count(matrix.primes, "prime")}`],
      ["Placing", status === "placing" && `${progress.segments_done} of ${count(progress.segments, "segment")}`],
      ["Queries a second", rate],
      ["Queries", matrix.queries],
      ["Repairs", matrix.repairs],
      ["Hosted", moment(matrix.created_at)]),
    domains.length > 0 && table("holders", ["Domain", "Shares", "Rows on each replica"], domains.map(holder)));
}

function holder({ domain, state, rows_by_replica }) {
  return h("tr", { "data-key": domain },
    h("th", { scope: "row" }, h("bdi", domain)),
    h("td", badge(STATES[state], state)),
    h("td.muted", rows_by_replica.join(", ")));
}
