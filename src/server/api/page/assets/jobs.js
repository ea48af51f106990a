// The list of jobs, and the parts that a job's own view shares with it.

import { now, request } from "./api.js";
import { badge, empty, h, table } from "./dom.js";
import { count, duration, moment, partition } from "./format.js";
import { live } from "./live.js";
import { outcomeCounts } from "./timeline.js";

const PAGE_SIZE = 20;
const TONES = {
  queued: ["idle"],
  running: ["busy"],
  succeeded: ["good"],
  failed: ["bad", "✕"],
  cancelled: ["idle", "–"],
};

export const isLive = (job) => job.status === "queued" || job.status === "running";

export function statusBadge({ status }) {
  const [tone, sign] = TONES[status];
  return badge(tone, status, sign);
}

/** Milliseconds from the start of its latest attempt to its end, or to now. */
export function runTime({ started_at, finished_at }) {
  return Math.max(0, (finished_at ? Date.parse(finished_at) : now()) - Date.parse(started_at));
}

export function cancelButton(job, act) {
  const onclick = () => confirm(`Cancel job ${job.id}?`) && act(() => request("POST", `v1/jobs/${job.id}/cancel`));
  return isLive(job) && h("button", { onclick, "aria-label": `Cancel job ${job.id}` }, "Cancel");
}

export function showJobs(root, signal) {
  let status = "";
  /** The cursor of each page after the first, up to the one shown. */
  let cursors = [];

  const { refresh, act } = live(root, signal, {
    async load() {
      const query = { limit: PAGE_SIZE, ...(status && { status }), ...(cursors.length && { cursor: cursors.at(-1) }) };
      return { path: cursors, ...(await request("GET", `v1/jobs?${new URLSearchParams(query)}`)) };
    },
    render: ({ jobs, path, next_cursor }) => [
      h("div.title", h("h1", "Jobs"), filter()),
      jobs.length > 0 ? list(jobs, act) : nothing(status || path.length > 0),
      (next_cursor || path.length > 0) && pager(path, next_cursor),
    ],
    pause: ({ jobs }) => (jobs.some(isLive) ? 1000 : 2000),
  });

  function turnTo(path) {
    cursors = path;
    refresh();
  }

  function filter() {
    const onchange = (event) => {
      status = event.target.value;
      turnTo([]);
    };
    const options = ["", ...Object.keys(TONES)].map((value) => h("option", { value }, value || "all"));
    return h("label.tools", "Status", h("select", { onchange }, options));
  }

  function pager(path, next) {
    // A disabled button would lose the keyboard's focus.
    const button = (text, to) => h("button", { "aria-disabled": String(!to), onclick: () => to && turnTo(to) }, text);
    return h("div.pager", { "data-key": "pager" },
      button("Newer", path.length > 0 && path.slice(0, -1)),
      h("span.muted", `Page ${path.length + 1}`),
      button("Older", next && [...path, next]));
  }
}

function nothing(isNarrowed) {
  if (isNarrowed) return empty("No jobs here", "Try another status, or a newer page.");
  return empty("No jobs yet", "Submit one with ", h("code", "sdmm multiply --server"), " or ",
    h("code", "POST /v1/jobs"), ", and it appears here.");
}

function list(jobs, act) {
  const titles = ["Job", "Status", "Code", "Shares", "Submitted", "Time", h("span.unseen", "Actions")];
  return h("div.card.flush", table("jobs", titles, jobs.map((job) => row(job, act))));
}

function row(job, act) {
  const { id, plan, progress } = job;
  const done = { max: progress.rounds, value: progress.rounds_done, "aria-label": "Rounds done" };
  return h("tr", { "data-key": id },
    h("th", { scope: "row" }, h("a", { href: `#/jobs/${id}`, title: id }, h("code", `…${id.slice(-8)}`))),
    h("td", statusBadge(job), job.status === "running" && progress.rounds > 1 && h("progress", done)),
    h("td", h("b", plan.scheme), ` ${partition(plan.partition)}`,
      h("span.muted", ` on ${count(plan.workers, "domain")}`)),
    h("td", h("span.badges", outcomeCounts(job.shares))),
    h("td.muted", { title: job.created_at }, moment(job.created_at)),
    h("td", job.started_at && job.status !== "queued" && duration(runTime(job))),
    h("td", cancelButton(job, act)));
}
