// Builds elements. Text becomes text nodes and nothing is parsed as HTML, so users' text stays text.

// By element and then by event, so that `update` can give an old element new ones.
const handlers = new WeakMap();

function dispatch(event) {
  handlers.get(this)[event.type]?.call(this, event);
}

function listen(element, byType) {
  handlers.set(element, byType);
  for (const type in byType) element.addEventListener(type, dispatch);
}

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes ?? {})) {
    if (typeof value === "function") listen(element, { ...handlers.get(element), [name.slice(2)]: value });
    else if (name === "style") Object.assign(element.style, value);
    else if (value !== false && value != null) element.setAttribute(name, value === true ? "" : value);
  }
  element.append(...children.flat(Infinity).filter((child) => child !== false && child != null));
  return element;
}

export const h = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

function adopt(old, fresh) {
  if (old instanceof Text) {
    if (old.data !== fresh.data) old.data = fresh.data;
    return;
  }
  for (const name of new Set([...old.getAttributeNames(), ...fresh.getAttributeNames()])) {
    const value = fresh.getAttribute(name);
    // `open` is the user's doing.
    if (name === "open" || value === old.getAttribute(name)) continue;
    if (value === null) old.removeAttribute(name);
    // The content security policy refuses to set this one as an attribute.
    else if (name === "style") old.style.cssText = value;
    else old.setAttribute(name, value);
  }
  if (handlers.has(old) || handlers.has(fresh)) listen(old, handlers.get(fresh) ?? {});
  adoptChildren(old, fresh);
}

const identity = (node) => `${node.nodeName} ${node.dataset?.key ?? node.classList?.[0]}`;

function adoptChildren(parent, fresh) {
  const spare = new Map();
  for (const node of parent.childNodes) {
    if (!spare.has(identity(node))) spare.set(identity(node), []);
    spare.get(identity(node)).push(node);
  }
  const wanted = [...fresh.childNodes].map((node) => {
    const old = spare.get(identity(node))?.shift();
    if (old) adopt(old, node);
    return old ?? node;
  });
  // These go first, so that the others need not move. Moving an element takes the focus from it.
  for (const node of [...spare.values()].flat()) node.remove();
  let next = parent.firstChild;
  for (const node of wanted) {
    if (node === next) next = next.nextSibling;
    else parent.insertBefore(node, next);
  }
}

/**
 * Makes `element` hold the like of `children`. It changes only what differs, so the focus, a selection and
 * a half-made click survive a refresh. Siblings are told apart by `data-key`, or else by their first class.
 */
export function update(element, ...children) {
  adoptChildren(element, fill(element.cloneNode(), null, children));
}

export function card(title, aside, ...body) {
  const heading = h("h2", null, title);
  const header = h("header", null, heading, h("span", null, aside));
  return h("section", { class: "card", "data-key": heading.textContent }, header, body);
}

export const badge = (text, tone = "") => h("span", { class: `badge ${tone}` }, text);

export const notice = (tone, ...text) => h("p", { class: `notice ${tone}` }, text);

export const empty = (text, command) => h("p", { class: "empty" }, text, command && h("code", null, command));

/** A small button. `subject` tells it from the same one in other rows, for those who cannot see the row. */
export function action(verb, subject, onclick, tone = "") {
  const label = subject && `${verb} ${(subject.textContent ?? subject).slice(0, 80)}`;
  return h(
    "button",
    { type: "button", class: `small ${tone}`, "aria-label": label, "data-key": verb, onclick },
    verb,
  );
}

/** For what is typed letter by letter, and which a phone must not correct. */
export const VERBATIM = {
  autocomplete: "off",
  autocapitalize: "off",
  autocorrect: "off",
  spellcheck: "false",
};

export const field = (label, control) => h("label", { class: "field" }, h("span", null, label), control);

export const select = (name, titles, chosen) =>
  h(
    "select",
    { name },
    Object.entries(titles).map(([value, title]) => h("option", { value, selected: value === chosen }, title)),
  );

/** `parts` has the amount of each tone, from the left. The first is what is done. */
export function progress(label, parts, total) {
  const percent = (amount) => (total ? (100 * amount) / total : 0);
  const done = Math.floor(percent(Object.values(parts)[0]));
  return h(
    "div",
    { class: "progress", role: "progressbar", "aria-label": label, "aria-valuenow": done },
    Object.entries(parts).map(([tone, it]) => h("i", { class: tone, style: { width: `${percent(it)}%` } })),
  );
}

/** The first column takes the spare width, and names its row. A column with no head holds buttons. */
export function table(heads, rows, kind) {
  const head = (text) => h("th", { scope: "col" }, text || h("span", { class: "unseen" }, "Actions"));
  function row(cells) {
    const made = cells.map((cell, at) => h("td", { class: !heads[at] && "actions" }, h("div", null, cell)));
    return h("tr", { "data-key": made[0].textContent }, made);
  }
  return h(
    "table",
    { class: kind },
    h("thead", null, h("tr", null, heads.map(head))),
    h("tbody", null, rows.map(row)),
  );
}
