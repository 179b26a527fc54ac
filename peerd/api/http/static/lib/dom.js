// Builds elements. Text becomes text nodes and nothing is parsed as HTML, so users' text stays text.

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes ?? {})) {
    if (typeof value === "function") element.addEventListener(name.slice(2), value);
    else if (name === "style") Object.assign(element.style, value);
    else if (value !== false && value != null) element.setAttribute(name, value === true ? "" : value);
  }
  element.append(...children.flat(Infinity).filter((child) => child !== false && child != null));
  return element;
}

export const h = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** Leaves `element` alone if it would look the same, so that a selection survives a refresh. */
export function update(element, ...children) {
  const fresh = fill(element.cloneNode(), null, children);
  if (!fresh.isEqualNode(element)) element.replaceChildren(...fresh.childNodes);
}

export const card = (title, aside, ...body) =>
  h("section", { class: "card" }, h("header", null, h("h2", null, title), h("span", null, aside)), body);

export const badge = (text, tone = "") => h("span", { class: `badge ${tone}` }, text);

export const empty = (text, command) => h("p", { class: "empty" }, text, command && h("code", null, command));

/** The first column takes the spare width. */
export const table = (heads, rows) =>
  h(
    "table",
    null,
    h(
      "thead",
      null,
      h(
        "tr",
        null,
        heads.map((head) => h("th", { scope: "col" }, head)),
      ),
    ),
    h(
      "tbody",
      null,
      rows.map((row) =>
        h(
          "tr",
          null,
          row.map((cell) => h("td", null, h("div", null, cell))),
        ),
      ),
    ),
  );
