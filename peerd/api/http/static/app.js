// Shows the view that the address names, and starts it again on each new connection.

import { h, onConnect } from "./kit.js";
import { currentView } from "./views/index.js";

let client = null;
let running = new AbortController();
let shown = null;
let connections = 0;
let hasFailedToLoad = false;

async function show() {
  running.abort();
  const { signal } = (running = new AbortController());
  const view = currentView();
  const { create } = await view.load().catch((error) => {
    if (client) throw error;
    hasFailedToLoad = true;
    return {};
  });
  if (signal.aborted || !create) return;
  if (shown?.view !== view) {
    shown = { view, ...create() };
    document.querySelector("main").replaceChildren(h("h1", { class: "unseen" }, view.title), shown.element);
  }
  if (client) shown.run(client, signal);
}

onConnect((connected, lost) => {
  // A browser never asks again for a module that it could not fetch while the daemon was away.
  if (connections++ && hasFailedToLoad) return location.reload();
  client = connected;
  lost.addEventListener("abort", () => {
    client = null;
    running.abort();
  });
  show();
});
addEventListener("hashchange", show);
show();
