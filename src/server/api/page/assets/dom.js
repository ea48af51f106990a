// Building and updating elements. A string only ever becomes a text node or an attribute's value.

const isAbsent = (value) => value === undefined || value === null || value === false;

function nodes(content) {
  const present = [content].flat(Infinity).filter((part) => !isAbsent(part));
  return present.map((part) => (part instanceof Node ? part : new Text(part)));
}

/** An element: `h("td.number.muted", {title}, ...content)`. The attributes may be left out. */
export function h(selector, ...content) {
  const [tag, ...classes] = selector.split(".");
  const element = document.createElement(tag);
  const attributes = content[0]?.constructor === Object ? content.shift() : {};
  element.classList.add(...classes.filter(Boolean));
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element[name] = value;
    else if (name === "style") element.style.cssText = value;
    else if (!isAbsent(value)) element.setAttribute(name, value === true ? "" : value);
  }
  element.append(...nodes(content));
  return element;
}

/**
 * Makes `parent` show `content`, and leaves alone what is unchanged, so that focus, selection and
 * scrolling survive. Nodes are paired in order, by their tag and `data-key`.
 */
export function patch(parent, ...content) {
  const identity = (node) => `${node.nodeName} ${node.dataset?.key ?? ""}`;
  const unpaired = Map.groupBy(parent.childNodes, identity);
  const wanted = nodes(content).map((fresh) => {
    const old = unpaired.get(identity(fresh))?.shift();
    if (old) update(old, fresh);
    return old ?? fresh;
  });
  for (const node of [...unpaired.values()].flat()) node.remove();
  let next = parent.firstChild;
  for (const node of wanted) {
    // Moving a node loses its focus, so one that has sunk in the order is passed, and moved alone.
    if (node === next || node === next?.nextSibling) next = node.nextSibling;
    else parent.insertBefore(node, next);
  }
}

function update(old, fresh) {
  if (old instanceof Text) {
    if (old.data !== fresh.data) old.data = fresh.data;
    return;
  }
  for (const name of new Set([...old.getAttributeNames(), ...fresh.getAttributeNames()])) {
    const value = fresh.getAttribute(name);
    if (value === old.getAttribute(name)) continue;
    if (value === null) old.removeAttribute(name);
    // The content security policy forbids setting a style as an attribute.
    else if (name === "style") old.style.cssText = value;
    else old.setAttribute(name, value);
  }
  old.onclick = fresh.onclick;
  old.onchange = fresh.onchange;
  patch(old, [...fresh.childNodes]);
}

/** Each tone has a sign as well as a colour. */
const SIGNS = { good: "✓", busy: "▸", idle: "○", warn: "!", off: "✕", bad: "≠" };

export const badge = (tone, text, sign = SIGNS[tone]) =>
  h(`span.badge.${tone}`, h("span", { "aria-hidden": "true" }, sign), text);

export const failure = (message) => h("p.notice.bad", { role: "alert", "data-key": message }, message);

export const empty = (title, ...advice) => h("div.card.empty", h("h2", title), h("p.muted", advice));

/** Labelled values, from pairs. A pair with no value is left out. */
export function facts(...pairs) {
  const fact = ([label, value]) => h("div", { "data-key": label }, h("dt", label), h("dd", value));
  return h("dl.facts", pairs.filter(([, value]) => !isAbsent(value)).map(fact));
}

export function table(name, titles, rows) {
  const head = h("tr", titles.map((title) => h("th", { scope: "col" }, title)));
  return h(`table.${name}`, h("thead", head), h("tbody", rows));
}
