// One job: its state, its timeline and its plan.

import { request } from "./api.js";
import { empty, facts, h } from "./dom.js";
import { count, duration, moment, size } from "./format.js";
import { cancelButton, isLive, runTime, statusBadge } from "./jobs.js";
import { live } from "./live.js";
import { planSummary } from "./plan.js";
import { timeline } from "./timeline.js";

export function showJob(root, signal, id) {
  let isExpanded = false;
  const { refresh, act } = live(root, signal, {
    load: () => request("GET", `v1/jobs/${id}`),
    render: (job) => [
      h("div.title", h("h1", "Job ", h("code", job.id)), statusBadge(job), h("span.tools", cancelButton(job, act))),
      notices(job),
      h("section.card", { "data-key": "facts" }, summary(job)),
      timeline(job, { elapsed: runTime(job) || 0, isLive: isLive(job), isExpanded, toggle }),
      h("section.card", { "data-key": "plan" }, planSummary(job.plan)),
    ],
    pause: (job) => (isLive(job) ? 500 : 30_000),
    refusals: {
      404: () => empty("No such job", "It has expired, was erased, or belongs to another key. ",
        h("a", { href: "#/jobs" }, "See your jobs"), "."),
    },
  });

  function toggle() {
    isExpanded = !isExpanded;
    refresh();
  }
}

function notices({ error, progress, warnings }) {
  return [
    error && h("p.notice.bad", h("b", `${error.title}: `), error.detail),
    progress.waiting_for && h("p.notice.warn", h("b", "Waiting for "), progress.waiting_for),
    warnings.map((warning) => h("p.notice.warn", h("b", "Warning: "), warning)),
  ];
}

function summary(job) {
  const { rounds, rounds_done, retries } = job.progress;
  const hasRun = job.started_at !== undefined && job.status !== "queued";
  return facts(
    ["Submitted", moment(job.created_at)],
    [isLive(job) ? "Running for" : "Ran for", hasRun && duration(runTime(job))],
    ["Rounds", `${rounds_done} of ${rounds}, on ${count(job.primes, "prime")}`],
    ["Retries with fresh masks", retries > 0 && retries],
    ["Attempts", job.attempts > 1 && job.attempts],
    ["Product", job.result && size(job.result)],
    ["Error bound", job.error_bound?.toExponential(2)],
    ["Owner", job.owner],
    ["Expires", job.expires_at && moment(job.expires_at)]);
}
