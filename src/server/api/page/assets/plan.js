// A plan: the code that wins and why, the families beside it, and its chances of decoding.

import { badge, facts, h, table } from "./dom.js";
import { bytes, count, duration, partition, percent, rounded } from "./format.js";

export function planSummary(plan) {
  const parameters = Object.entries(plan.parameters).map(([name, value]) => `${name.replaceAll("_", " ")} = ${value}`);
  return [
    h("h2", `The ${plan.scheme} code, on ${count(plan.workers, "domain")}`),
    h("p.explanation", [plan.explanation, plan.advice].filter(Boolean).join(" ")),
    facts(
      ["Partition, K × M × L", partition(plan.partition)],
      ["Colluders, T", plan.t],
      ["Stragglers, S", plan.s],
      ["Recovery threshold", plan.recovery_threshold],
      ["Best case", plan.best_case < plan.recovery_threshold && count(plan.best_case, "answer")],
      ["Rate", rounded(plan.rate)],
      ["Privacy proof", plan.privacy_proof],
      ["Traffic", plan.bytes_up !== undefined && `${bytes(plan.bytes_up)} out, ${bytes(plan.bytes_down)} back`],
      ["Estimated time", plan.estimated_seconds !== undefined && duration(1000 * plan.estimated_seconds)],
      ["Parameters", parameters.length > 0 && parameters.join(", ")]),
  ];
}

const meter = (fraction, text) =>
  h("span.meter", h("span", text), h("span.gauge", h("span", { style: `width: ${100 * fraction}%` })));

export function families(plan) {
  const most = Math.max(...plan.families.map((family) => family.workers ?? 0));
  function standing({ scheme, workers, proved }) {
    if (workers === undefined) return h("span.muted", "does not apply");
    if (!proved) return badge("warn", "unproved");
    if (scheme === plan.scheme) return badge("good", "chosen", "★");
    return workers < plan.workers ? badge("busy", "proved, fewer", "↓") : badge("idle", "proved", "✓");
  }
  const row = (family) =>
    h(`tr.${family.proved ? "" : "unproved"}`,
      h("th", { scope: "row" }, family.scheme),
      h("td", family.workers !== undefined && meter(family.workers / most, family.workers)),
      h("td", standing(family)),
      h("td.muted", family.reason));
  return [
    h("h2", `Every family on ${partition(plan.partition)}`),
    h("p.muted", "Fewer workers is better. A code whose privacy is unproved never runs."),
    table("families", ["Family", "Workers", "Standing", "Notes"], plan.families.map(row)),
  ];
}

const estimate = ({ value, samples }) => `${samples ? "≈ " : ""}${percent(value)}`;

/** `failure` is the probability that the plan was asked about, if any. */
export function chances({ survival, workers, recovery_threshold }, failure) {
  const { losses, per_worker, per_hypernode } = survival;
  const safe = workers - recovery_threshold;
  const hasBound = losses.some((loss) => loss.lower_bound !== undefined);
  const row = ({ losses, chance, lower_bound }) =>
    h("tr",
      h("th", { scope: "row" }, losses),
      h("td", meter(chance.value, estimate(chance))),
      hasBound && h("td", percent(lower_bound)),
      h("td.muted", chance.samples ? count(chance.samples, "sample") : "exact"));
  const titles = ["Lost", "Decodes", hasBound && "Lower bound", "Method"].filter(Boolean);
  return [
    h("h2", "Chance of decoding"),
    h("p.muted",
      safe > 0 ? `It always survives the loss of ${count(safe, "worker")}.` : "No loss is proved safe.",
      " A round that cannot be decoded runs again with fresh masks."),
    per_worker && facts(
      [`If each worker fails with ${percent(failure)}`, estimate(per_worker)],
      [`If each hypernode fails with ${percent(failure)}`, per_hypernode && estimate(per_hypernode)]),
    losses.length > 0 && table("losses", titles, losses.map(row)),
  ];
}
