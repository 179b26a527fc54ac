// The top of every page: the host, the navigation, the state of the connection, and warnings.

import { badge, h, update } from "./dom.js";
import { counted } from "./format.js";
import { link, onConnect, useToken } from "./link.js";
import { drawNav, followPlugins, nav, setRole } from "./nav.js";
import { poll } from "./poll.js";

// More would push the view off a phone's screen.
const WARNINGS_SHOWN = 2;
const STATES = { connecting: "Connecting", live: "Live", away: "Reconnecting", denied: "Locked" };

const host = h("span", { class: "host" });
const state = h("span", { class: "state", role: "status" });
const notices = h("div", { class: "notices" });
const pageTitle = document.title;
let warnings = [];

function tokenForm() {
  const input = h("input", { type: "password", "aria-label": "Token", autocomplete: "off", required: true });
  function onsubmit(event) {
    event.preventDefault();
    useToken(event.target.elements[0].value.trim().replace(/^.*#token=/, ""));
  }
  return h(
    "form",
    { class: "card login", onsubmit },
    h("h2", null, "This page needs the daemon’s token"),
    h(
      "p",
      { class: "muted" },
      ["Open the whole address that ", h("code", null, "peerctl web"), " printed, or paste the file "],
      [h("code", null, "http-token"), " from the daemon’s state directory."],
    ),
    h("div", { class: "row" }, input, h("button", { class: "primary" }, "Connect")),
  );
}

function drawState() {
  document.body.dataset.link = link.state;
  state.textContent = STATES[link.state];
  const notice = (tone, text) => h("p", { class: `notice ${tone}`, role: "alert" }, text);
  const shown = link.state === "live" ? warnings.map((warning) => notice("warn", warning)) : [];
  const rest = shown.slice(WARNINGS_SHOWN);
  update(
    notices,
    link.state === "denied" && tokenForm(),
    link.state === "away" &&
      notice("bad", "The daemon cannot be reached. This page goes on when it is back."),
    shown.slice(0, WARNINGS_SHOWN),
    rest.length > 0 &&
      h(
        "details",
        null,
        h("summary", null, counted(rest.length, "more warning")),
        h("div", { class: "stack" }, rest),
      ),
  );
}

function follow(client, signal) {
  const show = (latest) => {
    warnings = latest;
    drawState();
  };
  async function step() {
    const status = await client.status();
    update(host, status.name, status.role !== "admin" && [" ", badge(status.role)]);
    setRole(status.role);
    document.title = `${status.name} · ${pageTitle || "peerd"}`;
    show(status.warnings);
  }
  poll(signal, step, (error) => show([error.message]));
  followPlugins(client, signal);
}

export function addHeader() {
  const brand = h("a", { class: "brand", href: "/#" }, h("img", { src: "/icon.svg", alt: "" }), "peerd");
  document.body.prepend(h("header", { class: "top" }, h("div", null, brand, host, nav, state)), notices);
  if (!document.querySelector("link[rel=icon]"))
    document.head.append(h("link", { rel: "icon", href: "/icon.svg" }));
  link.addEventListener("change", drawState);
  onConnect(follow);
  drawNav();
  drawState();
}
