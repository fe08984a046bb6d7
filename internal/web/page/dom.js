// Everything on the page is built here, from text nodes. No string is ever
// parsed as markup, and the page's security policy would refuse to.

export const byId = (id) => document.getElementById(id);

// inert spells out the characters that could hide or reorder the text around them.
const inert = (text) => String(text).replace(/[\p{Cc}\p{Cf}]/gu, (c) => `\\u${c.codePointAt(0).toString(16).padStart(4, "0")}`);

// el("p.quiet", "text", child) makes an element. Children that are absent are skipped.
export function el(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const node = document.createElement(tag);
  node.classList.add(...classes);
  return fill(node, ...children);
}

export function fill(node, ...children) {
  const present = children.flat(Infinity).filter((child) => child || child === 0);
  node.replaceChildren(...present.map((child) => (child instanceof Node ? child : inert(child))));
  return node;
}

export const pill = (tone, text) => el(`span.pill.${tone || "neutral"}`, text);

// prose sets the parts of a sentence that stand in backquotes as code.
export const prose = (text) => text.split("`").map((part, i) => (i % 2 ? el("code", part) : part));

// brief shortens keys, pins and onion addresses, and keeps the whole in the tooltip.
export function brief(text) {
  const node = el("span.mono", text.replace(/\b(npub1\w{4}|\w{8})\w{40,}(\w{5})|^([\w-]{8})[\w-]{30}([\w-]{5})$/g, "$1$3…$2$4"));
  node.title = inert(text);
  return node;
}

// table takes columns as [heading, class, cell], where cell maps an item to its content.
export function table(columns, items) {
  const row = (item) =>
    el("tr", columns.map(([heading, width, cell]) => {
      const td = el(`td.${width}`, el("div", cell(item)));
      td.dataset.label = heading;
      return td;
    }));
  return el("table", el("thead", el("tr", columns.map(([heading]) => el("th", heading)))), el("tbody", items.map(row)));
}

export const count = (n) => n.toLocaleString("en", { notation: n < 1e5 ? "standard" : "compact" });

export function milliseconds(ms) {
  if (ms >= 1000) return `${+(ms / 1000).toFixed(1)} s`;
  return ms > 0 && ms < 0.01 ? "<0.01 ms" : `${ms >= 10 ? Math.round(ms) : +ms.toPrecision(2)} ms`;
}

export const clock = (time) => new Date(time).toLocaleTimeString([], { hour12: false });
