// Asking before an action, and saying what came of it.

import { h, update } from "./dom.js";
import { link } from "./link.js";
import { refresh } from "./poll.js";
import { errorNotice } from "./view.js";

const ANNOUNCE_SECONDS = 6;

const announcement = h("div", { class: "announcement", "aria-live": "polite" });
document.body.append(announcement);
let timer;

export function announce(text) {
  clearTimeout(timer);
  update(announcement, h("p", null, text));
  timer = setTimeout(() => update(announcement), ANNOUNCE_SECONDS * 1000);
}

/** It does not wait for a daemon that is away: by then the user may no longer mean it. */
function present() {
  if (!link.client)
    throw new Error("The daemon cannot be reached, so nothing was done. Try again when it is back.");
  return link.client;
}

/**
 * Opens a dialog. Its button `verb` runs `act(client, controls, signal)`, whose result is announced. After an
 * error it stays open, with what was typed. The signal aborts when it closes. With no `verb` it only tells.
 */
export function openDialog(title, body, { verb, tone = "primary", act, others } = {}) {
  const closed = new AbortController();
  const problem = h("div", { class: "problem" });
  // The second half of a double click must not answer the question that the first half raised.
  const onclick = (event) => event.detail > 1 && event.preventDefault();
  const submit = verb && h("button", { class: tone, onclick }, verb);
  let isBusy = false;

  async function onsubmit(event) {
    event.preventDefault();
    if (isBusy) return;
    // Disabling the button would take the focus from it.
    submit.setAttribute("aria-disabled", (isBusy = true));
    update(problem);
    try {
      const outcome = await act(present(), form.elements, closed.signal);
      if (outcome) announce(outcome);
      dialog.close();
    } catch (error) {
      if (dialog.open) update(problem, errorNotice(error));
      else if (error !== closed.signal.reason) report(error);
    }
    submit.setAttribute("aria-disabled", (isBusy = false));
    refresh();
  }

  function onclose() {
    closed.abort();
    dialog.remove();
  }

  // A stray Enter must destroy nothing.
  const cancel = { type: "button", autofocus: tone === "danger", onclick: () => dialog.close() };
  const buttons = h("footer", null, others, h("button", cancel, verb ? "Cancel" : "Close"), submit);
  const form = h("form", { class: "stack", onsubmit }, h("h2", null, title), body, problem, buttons);
  const dialog = h("dialog", { "aria-label": title, onclose }, form);
  document.body.append(dialog);
  dialog.showModal();
  return dialog;
}

export const confirm = (title, body, verb, act) => openDialog(title, body, { verb, tone: "danger", act });

const report = (error) => openDialog("That did not work", errorNotice(error));

/** For an action that destroys nothing, and so need not ask. */
export async function attempt(act) {
  try {
    const outcome = await act(present());
    if (outcome) announce(outcome);
  } catch (error) {
    report(error);
  }
  refresh();
}
