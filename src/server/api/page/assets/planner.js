// The planner's forms: one asks for a plan, and two for plots.

import { request } from "./api.js";
import { failure, h, patch } from "./dom.js";
import { chances, families, planSummary } from "./plan.js";

const SCHEMES = ["auto", "best", "mp", "ggasp", "dft", "rou", "bgk", "dog", "cat", "grid-cat", "thin", "searched"];

const field = (name, label, attributes) =>
  h("label", label, h("input", { name, type: "number", min: 1, ...attributes }));

const group = (legend, ...fields) => h("fieldset", h("legend", legend), h("div.fields", fields));

const grid = (attributes, values = []) =>
  ["k", "m", "l"].map((name, index) => field(name, name.toUpperCase(), { ...attributes, value: values[index] }));

export function showPlanner(root) {
  root.append(h("div.stack",
    h("div.title", h("h1", "Planner"), h("span.muted", "Which code would run, and why. Nothing is multiplied.")),
    planForm(),
    plotForm("rate", "Rate against T, for a partition",
      group("Partition", grid({ required: true }, [2, 10, 2])),
      ({ k, m, l, ...rest }) => ({ partition: { k, m, l }, ...rest })),
    plotForm("best-rate", "Best rate against T, for a pool",
      [group("Pool", field("workers", "Domains", { required: true, value: 30 })),
        group("At least", grid({ required: true }, [1, 2, 1]))],
      ({ k, m, l, ...rest }) => ({ at_least: { k, m, l }, ...rest }))));
  root.querySelector("form").requestSubmit();
}

/** The fields that are filled in, by name. */
function values(form) {
  const filled = [...form.elements].filter((input) => input.name && input.value !== "");
  const value = (input) => (input.type === "number" ? input.valueAsNumber : input.value);
  return Object.fromEntries(filled.map((input) => [input.name, value(input)]));
}

/** A form that shows `await answer(values)` in `output`, or the reason why there is no answer. */
function asking(output, answer, ...content) {
  let newest = 0;
  async function onsubmit(event) {
    event.preventDefault();
    const turn = ++newest;
    output.ariaBusy = "true";
    const shown = await answer(values(event.target)).catch((error) => failure(error.message));
    if (turn !== newest) return;
    output.ariaBusy = null;
    patch(output, shown);
  }
  return h("form.ask", { onsubmit }, content);
}

function planForm() {
  const output = h("div.stack", { id: "plan" });
  const form = asking(output, plan,
    group("Tolerate",
      field("t", "Colluders, T", { min: 0, value: 2 }),
      field("s", "Stragglers, S", { min: 0, value: 1 })),
    group("Code",
      h("label", "Scheme", h("select", { name: "scheme" }, SCHEMES.map((name) => h("option", name)))),
      field("workers", "Domains", { value: 30, placeholder: "pool" })),
    group("Partition", grid({ placeholder: "auto" })),
    group("Sizes, if known",
      field("rows", "Rows"), field("inner", "Inner"), field("cols", "Columns"), field("bits", "Bits", { max: 64 })),
    group("Risk", field("failure_probability", "Failure probability", { min: 0, max: 1, step: "any", value: 0.02 })),
    h("button.primary", "Plan"));
  const hint = "With no domains and no partition, the plan is for the registered pool.";
  return [h("section.card", { id: "question" }, form, h("p.muted.small", hint)), output];
}

async function plan({ k, m, l, ...rest }) {
  const given = [k, m, l].filter(Boolean).length;
  if (given % 3 !== 0) throw new Error("Give K, M and L together, or leave all three to the planner.");
  const body = { ...rest, ...(given && { partition: { k, m, l } }), compare: true, survival: true };
  const chosen = await request("POST", "v1/plans", { body });
  const parts = [planSummary(chosen), families(chosen), chances(chosen, rest.failure_probability)];
  return parts.map((part) => h("section.card", part));
}

function plotForm(id, title, fields, toBody) {
  const output = h("div.plot");
  async function draw(values) {
    const svg = await request("POST", "v1/plots", { body: toBody(values) });
    const src = `data:image/svg+xml;charset=utf-8,${encodeURIComponent(svg)}`;
    return [
      h("img", { src, alt: `${title}: a line for each family, with unproved codes marked` }),
      h("a.small", { href: src, download: `${id}.svg` }, "Save as SVG"),
    ];
  }
  const range = group("Range",
    field("max_t", "Largest T", { value: 10 }),
    field("s", "Stragglers, S", { min: 0, value: 0 }));
  return h("section.card", { id }, h("h2", title), asking(output, draw, fields, range, h("button", "Draw")), output);
}
