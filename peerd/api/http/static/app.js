// Shows the view that the address names, and starts it again on each new connection.

import { h, onConnect } from "./kit.js";
import { currentView } from "./views/index.js";

let client = null;
let running = new AbortController();
let shown = null;

async function show() {
  running.abort();
  const { signal } = (running = new AbortController());
  const view = currentView();
  const { create } = await view.load();
  if (signal.aborted) return;
  if (shown?.view !== view) {
    shown = { view, ...create() };
    document.querySelector("main").replaceChildren(h("h1", { class: "unseen" }, view.title), shown.element);
  }
  if (client) shown.run(client, signal);
}

onConnect((connected, lost) => {
  client = connected;
  lost.addEventListener("abort", () => {
    client = null;
    running.abort();
  });
  show();
});
addEventListener("hashchange", show);
show();
