// The tabs. Those that are seldom needed, and plugins that are not in use, wait under "More".

import { currentView, VIEWS } from "../views/index.js";
import { h, update } from "./dom.js";
import { readPattern } from "./pattern.js";
import { poll } from "./poll.js";

// Each look asks every host.
const USE_SECONDS = 15;

export const nav = h("nav", { "aria-label": "Pages" });
const here = decodeURIComponent(location.pathname.match(/^\/plugins\/([^/]+)/)?.[1] ?? "");
let plugins = [];
let isGuest = false;

const address = (name) => `/plugins/${encodeURIComponent(name)}/`;

export function setRole(role) {
  isGuest = role === "guest";
  drawNav();
}

export function drawNav() {
  const views = VIEWS.filter((view) => !(isGuest && view.noGuests));
  const tabs = [
    ...views.map((view) => ({ ...view, href: `/#${view.name}`, current: !here && view === currentView() })),
    ...plugins.map(({ name, seldom }) => ({
      title: name,
      seldom,
      href: address(name),
      current: name === here,
    })),
  ];
  const link = ({ href, title, current }) =>
    h("a", { href, "data-key": href, "aria-current": current && "page" }, title);
  const more = tabs.filter((tab) => tab.seldom && !tab.current);
  update(
    nav,
    tabs.filter((tab) => !more.includes(tab)).map(link),
    more.length > 0 && h("details", null, h("summary", null, "More"), h("div", null, more.map(link))),
  );
}

/** A plugin that does not say when it is in use, or says it wrongly, always has a tab. */
async function describe(name) {
  const known = plugins.find((it) => it.name === name);
  if (known) return known;
  try {
    const pattern = readPattern((await (await fetch(`${address(name)}tab.json`)).json()).in_use);
    return { name, pattern, seldom: Boolean(pattern) };
  } catch {
    return { name };
  }
}

export async function followPlugins(client, signal) {
  try {
    plugins = await Promise.all((await (await fetch("/plugins.json")).json()).map(describe));
  } catch {
    return; // The next connection asks again.
  }
  async function look(plugin) {
    try {
      await client.read(plugin.pattern, { group: "/", timeout: 0, signal });
      plugin.seldom = false;
    } catch (error) {
      if (error.code !== "timeout") throw error;
    }
    drawNav();
  }
  drawNav();
  // A tab that has come stays until the next page, so that it does not go from under a finger.
  const step = async () =>
    void (await Promise.all(plugins.filter((it) => it.seldom && it.name !== here).map(look)));
  poll(signal, step, () => {}, USE_SECONDS);
}

addEventListener("hashchange", drawNav);
addEventListener("click", ({ target }) => {
  if (!nav.querySelector("summary")?.contains(target)) nav.querySelector("[open]")?.removeAttribute("open");
});
nav.addEventListener("keydown", ({ key }) => {
  const menu = key === "Escape" && nav.querySelector("[open]");
  if (!menu) return;
  menu.open = false;
  menu.firstChild.focus();
});
