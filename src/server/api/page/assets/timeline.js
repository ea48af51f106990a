// A job's shares against time: a bar for each domain, and a line where the product was decoded.

import { badge, h } from "./dom.js";
import { count, duration } from "./format.js";

const OUTCOMES = {
  used: { tone: "busy", sign: "✓", word: "used", meaning: "answered in time" },
  pending: { tone: "idle", sign: "…", word: "pending", meaning: "still working" },
  late: { tone: "warn", sign: "»", word: "late", meaning: "not waited for" },
  failed: { tone: "off", sign: "✕", word: "failed", meaning: "no usable reply" },
  wrong: { tone: "bad", sign: "≠", word: "lied", meaning: "caught, quarantined" },
};
/** Where more domains than this share a harmless outcome, their bars are thin and have no label. */
const CROWD = 24;

const byOutcome = (shares) => Map.groupBy(shares, (share) => share.outcome);

/** A badge for each outcome that occurs, with its count. */
export function outcomeCounts(shares, explain = () => null) {
  const groups = byOutcome(shares);
  return Object.entries(OUTCOMES)
    .filter(([outcome]) => groups.has(outcome))
    .map(([outcome, { tone, sign, word, meaning }]) =>
      h("span", { "data-key": outcome },
        badge(tone, `${groups.get(outcome).length} ${word}`, sign),
        explain(meaning)));
}

/** `elapsed` is how long the job has run, in milliseconds. */
export function timeline({ shares, plan, progress }, { elapsed, isLive, isExpanded, toggle }) {
  const section = (...content) => h("section.card.timeline", { "data-key": "timeline" }, content);
  if (shares.length === 0) {
    return section(h("h2", "Timeline"), h("p.muted", isLive ? "No share has left yet." : "No share was sent."));
  }
  const lastEvent = Math.max(...shares.map((share) => share.ended_ms ?? share.sent_ms));
  const isDecoded = progress.decoded_ms !== undefined;
  const end = progress.decoded_ms ?? Math.max(elapsed, lastEvent);
  const span = 1.02 * Math.max(end, lastEvent, 0.001);
  const at = (ms) => `${((100 * ms) / span).toFixed(2)}%`;

  const groups = byOutcome(shares);
  const crowded = ["used", "pending"].filter((outcome) => groups.get(outcome)?.length > CROWD);
  const isThin = (share) => !isExpanded && crowded.includes(share.outcome);
  const mark = isDecoded ? `decoded and verified at ${duration(end)}` : `${isLive ? "now" : "ended"}, ${duration(end)}`;
  return section(
    h("div.title",
      h("h2", "Timeline"),
      h("span.muted", quorum(plan)),
      crowded.length > 0 &&
        h("button.tools", { onclick: toggle }, isExpanded ? "Show fewer names" : "Show every name")),
    h("div.chart",
      h("div.scale",
        ticks(span).map((ms) =>
          h("span.tick", { style: `left: ${at(ms)}`, "aria-hidden": "true" }, h("span", duration(ms)))),
        h(`span.mark.${isDecoded ? "decoded" : ""}`, { style: `left: ${at(end)}`, "data-key": "mark" },
          h("span", mark))),
      h("ol", shares.map((share) => row(share, { end, at, isThin: isThin(share) })))),
    h("p.legend", outcomeCounts(shares, (meaning) => h("span.muted.small", meaning))),
    shares.some((share) => share.sent > 1) && h("p.muted.small",
      "A bar runs from a domain's first share to its last, and the count says how many it answered."));
}

function quorum({ workers, recovery_threshold, best_case }) {
  if (best_case === workers) return "Every share must be answered";
  return `Any ${recovery_threshold} of ${count(workers, "answer")} suffice`;
}

/** At most six round times below `span`, from zero. */
function ticks(span) {
  const unit = span > 7_200_000 ? 3_600_000 : span > 120_000 ? 60_000 : 1;
  const decade = unit * 10 ** Math.floor(Math.log10(span / unit / 6));
  const step = [1, 2, 5, 10].map((factor) => factor * decade).find((step) => span / step <= 6);
  return Array.from({ length: Math.ceil(span / step) }, (_, index) => index * step);
}

function row(share, { end, at, isThin }) {
  const { domain, outcome, sent_ms, ended_ms = end, sent, answered, detail } = share;
  const { tone, sign, word } = OUTCOMES[outcome];
  const length = ended_ms - sent_ms;
  const tally = sent > 1 && `, ${answered} of ${sent}`;
  const title = `${domain}: ${word}, ${duration(sent_ms)} to ${duration(ended_ms)}; answered ${answered} of ${sent}`;
  const label = isThin ? "unseen" : "";
  return h(`li.share.${tone}.${isThin ? "thin" : ""}`, { "data-key": domain, "data-outcome": outcome, title },
    h(`span.name.${label}`, h("bdi", domain)),
    h("span.track", h("span.bar", { style: `left: ${at(sent_ms)}; width: ${at(length)}` })),
    h(`span.verdict.${label}`,
      h("b", h("span.sign", { "aria-hidden": "true" }, sign), word),
      h("span.muted", ` ${duration(length)}`, tally)),
    detail && h("span.detail", h("span", detail)));
}
