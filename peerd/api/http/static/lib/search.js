// The search form of a view.

import { rest } from "../client/index.js";
import { Form } from "../client/values.js";
import { field, h, VERBATIM } from "./dom.js";
import { readPattern } from "./pattern.js";

const TYPING_SECONDS = 0.3;

/** As `readPattern`, but words with no wildcard are how a tuple begins, so that `temp` finds them all. */
export function readSearch(text) {
  const fields = readPattern(text);
  const isWhole = /^\s*'?\(/.test(text) || fields?.some((it) => it instanceof Form && "$any" in it.wire);
  return !fields || isWhole ? fields : [...fields, rest()];
}

function isReadable(text) {
  try {
    readPattern(text);
    return true;
  } catch {
    return false;
  }
}

/**
 * `boxes` has the label and the example of each box, by its name. `onSearch` gets what they hold: at Enter,
 * and when typing in the one named `pattern` pauses. Half a pattern is not yet a mistake.
 */
export function searchForm(boxes, button, onSearch) {
  let timer;
  function onsubmit(event) {
    event.preventDefault();
    clearTimeout(timer);
    onSearch(Object.fromEntries([...new FormData(form)].map(([name, text]) => [name, text.trim()])));
  }
  function oninput({ target }) {
    clearTimeout(timer);
    if (target.name === "pattern" && isReadable(target.value)) {
      timer = setTimeout(() => form.isConnected && form.requestSubmit(), TYPING_SECONDS * 1000);
    }
  }
  const box = ([name, [label, placeholder]]) => field(label, h("input", { name, placeholder, ...VERBATIM }));
  const form = h(
    "form",
    { class: "card search", role: "search", onsubmit, oninput },
    Object.entries(boxes).map(box),
    button,
  );
  return form;
}
